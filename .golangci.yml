version: "2"
linters:
  default: standard
  enable: [errorlint, copyloopvar, durationcheck, nolintlint, predeclared, unconvert, usestdlibvars, wastedassign]
  exclusions:
    generated: strict
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
