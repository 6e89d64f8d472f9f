package release_test

import (
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

// The tools are pinned here, so that their dependencies stay out of go.mod.
const (
	apidiff = "golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5"
	oasdiff = "github.com/oasdiff/oasdiff@v1.39.0"
)

// tool returns the path of a tool, which is installed once into the user's cache and needs no network after that.
func tool(t *testing.T, pinned string) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = scratch
	}
	// A tool that reads Go must be built by the Go that it reads.
	dir := filepath.Join(cache, "tidemark-test", runtime.Version(), path.Base(pinned))
	name, _, _ := strings.Cut(path.Base(pinned), "@")
	if _, err := os.Stat(filepath.Join(dir, name)); err != nil {
		install := exec.Command("go", "install", pinned)
		install.Env = append(os.Environ(), "GOBIN="+dir)
		if out, err := install.CombinedOutput(); err != nil {
			pgtest.Lack(t, "cannot install "+pinned+": "+err.Error()+"\n"+string(out))
		}
	}
	return filepath.Join(dir, name)
}
