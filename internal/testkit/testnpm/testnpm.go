// Package testnpm builds, packs and installs the TypeScript client, for tests that use it as its users do.
package testnpm

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/gofrs/flock"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// sources are what the package is made from.
var sources = []string{"package.json", "package-lock.json", "tsconfig.json", "README.md", "src"}

// Client returns a folder outside the checkout whose node_modules has @tidemark-db/client, and esbuild to bundle it
// with. It is built once for each state of the sources and shared between tests, so they must not change what is in it.
func Client(t testing.TB) (dir string) {
	t.Helper()
	npm := testnode.Require(t, "npm")
	testnode.Require(t, "node")
	dir, err := install(npm)
	if err != nil {
		t.Fatalf("cannot install the TypeScript client: %v", err)
	}
	return dir
}

func install(npm string) (string, error) {
	files, digest, err := readSources()
	if err != nil {
		return "", err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	home := filepath.Join(cache, "tidemark-test", "npm", digest)
	if err := os.MkdirAll(filepath.Dir(home), 0o755); err != nil {
		return "", err
	}
	// The tests of two packages may get here at once.
	lock := flock.New(home + ".lock")
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer func() { _ = lock.Unlock() }()
	build, app, done := filepath.Join(home, "build"), filepath.Join(home, "app"), filepath.Join(home, "done")
	if _, err := os.Stat(done); err == nil {
		return app, nil
	}
	if err := errors.Join(os.RemoveAll(home), write(filepath.Join(app, "package.json"), []byte(`{"private": true, "type": "module"}`))); err != nil {
		return "", err
	}
	for name, data := range files {
		if err := write(filepath.Join(build, name), data); err != nil {
			return "", err
		}
	}
	if err := run(build, npm, "ci", "--ignore-scripts"); err != nil {
		return "", err
	}
	if err := run(build, npm, "pack"); err != nil {
		return "", err
	}
	packed, _ := filepath.Glob(filepath.Join(build, "*.tgz"))
	if err := run(app, npm, append([]string{"install", "--ignore-scripts"}, packed...)...); err != nil {
		return "", err
	}
	for _, tool := range []string{"esbuild", "@esbuild"} {
		if err := os.Rename(filepath.Join(build, "node_modules", tool), filepath.Join(app, "node_modules", tool)); err != nil {
			return "", err
		}
	}
	if err := os.RemoveAll(build); err != nil {
		return "", err
	}
	return app, write(done, nil)
}

func readSources() (files map[string][]byte, digest string, err error) {
	_, here, _, _ := runtime.Caller(0)
	root, hash := os.DirFS(filepath.Join(filepath.Dir(here), "../../../sdk/typescript")), sha256.New()
	files = map[string][]byte{}
	for _, source := range sources {
		err = errors.Join(err, fs.WalkDir(root, source, func(name string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				files[name], err = fs.ReadFile(root, name)
				_, _ = fmt.Fprintf(hash, "%q %x\n", name, sha256.Sum256(files[name]))
			}
			return err
		}))
	}
	return files, fmt.Sprintf("%x", hash.Sum(nil)[:12]), err
}

func write(path string, data []byte) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644))
}

func run(dir, npm string, args ...string) error {
	command := exec.Command(npm, append(args, "--prefer-offline", "--no-audit", "--no-fund")...)
	command.Dir = dir
	if out, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("npm %s: %w\n%s", args[0], err, out)
	}
	return nil
}
