package release_test

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const module = "github.com/tidemark-db/tidemark"

func TestCompatibilityOfTheGoPackages(t *testing.T) {
	t.Parallel()
	source, program := releasedSource(t), tool(t, apidiff)
	// Given a module, apidiff takes every package but the internal ones.
	exports := func(t *testing.T, source string) string {
		file := filepath.Join(t.TempDir(), "exports")
		run(t, source, program, "-m", "-w", file, module)
		return file
	}
	released := exports(t, source)
	guard(t, func(t *testing.T, source string) string {
		return withoutInternalMoves(run(t, source, program, "-m", "-incompatible", released, exports(t, source)))
	}, []edit{
		{"errors.go", `"already_committed"`, `"committed"`, "ErrAlreadyCommitted: value changed"},
		{"pg/prepared.go", "Abort(ctx context.Context, id string)", "Abort(ctx context.Context, id string, _ ...int)", "(*Store).Abort: changed"},
	}, []edit{
		{file: "revision.go", old: "// Exists reports", new: "func Added() {}\n\n// Exists reports"},
		{file: "internal/wire/invalidations.go", old: `"tidemark.token."`, new: `"internal"`},
	})
}

var (
	changedType    = regexp.MustCompile(`: changed from (.+) to (.+)`)
	internalFolder = regexp.MustCompile(regexp.QuoteMeta(module) + `/internal/(\w+/)*`)
)

// withoutInternalMoves drops the findings which say only that an internal package is in another folder.
// No outside program can import it, so none has its path in its source.
func withoutInternalMoves(report string) (rest string) {
	unplaced := func(text string) string { return internalFolder.ReplaceAllString(text, "internal/") }
	for line := range strings.Lines(report) {
		if types := changedType.FindStringSubmatch(line); types == nil || types[1] == types[2] || unplaced(types[1]) != unplaced(types[2]) {
			rest += line
		}
	}
	return rest
}

func TestOnlyTheMoveOfAnInternalPackageIsExcused(t *testing.T) {
	for now, excused := range map[string]bool{"/internal/b/a.T": true, "/internal/b/a.U": false, "/internal/b.T": false, "/a.T": false} {
		line := "- ./p.F: changed from *" + module + "/internal/a.T to *" + module + now + "\n"
		equal(t, line, withoutInternalMoves(line) == "", excused)
	}
}
