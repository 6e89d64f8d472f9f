package main

import (
	"fmt"
	"runtime"

	"github.com/tidemark-db/tidemark/internal/server"
)

type versionCommand struct{}

func (*versionCommand) Run(s streams) error {
	_, err := fmt.Fprintf(s.out, "tidemark %s (%s %s/%s)\n", server.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
