package release_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// releasedCommit is the version that must not be broken. Move it at each release.
const releasedCommit = "f9afa3ba5f9f062758017c6d9be89312e94f1d49"

const repository = "../.."

var archive = sync.OnceValues(func() (string, error) {
	path := filepath.Join(scratch, "released.tar")
	_, err := output(repository, "git", "archive", "--output", path, releasedCommit)
	return path, err
})

func unpack(dir string) error {
	path, err := archive()
	if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err == nil {
		_, err = output(dir, "tar", "-xf", path)
	}
	return err
}

var unpackShared = sync.OnceValue(func() error { return unpack(filepath.Join(scratch, "source")) })

func requireHistory(t testing.TB) {
	t.Helper()
	testnode.Require(t, "git")
	testnode.Require(t, "tar")
	if _, err := archive(); err != nil {
		pgtest.Lack(t, "the released commit is not in this copy's history (a shallow clone needs git fetch --unshallow): "+err.Error())
	}
}

// releasedSource returns the folder of the released source, which the caller must not change.
func releasedSource(t testing.TB) string {
	t.Helper()
	requireHistory(t)
	must(t, unpackShared())
	return filepath.Join(scratch, "source")
}

// currentSource returns the folder of the working tree.
func currentSource(t testing.TB) string {
	t.Helper()
	dir, err := filepath.Abs(repository)
	must(t, err)
	// go test's cache knows nothing of what other programs read. Listing the tree here lets a change void a cached pass.
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != dir && (entry.Name() == ".git" || entry.Name() == "node_modules") && entry.IsDir() {
			return fs.SkipDir
		}
		return err
	}))
	return dir
}

// edit replaces a text throughout a file. A check must mention the result, if it is a break.
type edit struct{ file, old, new, mention string }

// editedSource returns a copy of the released source with some changes.
func editedSource(t *testing.T, edits []edit) string {
	t.Helper()
	requireHistory(t)
	dir := t.TempDir()
	must(t, unpack(dir))
	for _, e := range edits {
		path := filepath.Join(dir, e.file)
		text, err := os.ReadFile(path)
		must(t, err)
		if !strings.Contains(string(text), e.old) {
			t.Fatalf("the released %s lacks %q: choose another edit", e.file, e.old)
		}
		must(t, os.WriteFile(path, []byte(strings.ReplaceAll(string(text), e.old, e.new)), 0o644))
	}
	return dir
}

// check returns the ways in which the source in a folder breaks the release, a line each.
type check func(t *testing.T, source string) string

// guard holds the working tree to a check, and shows that the check tells breaks from additions.
func guard(t *testing.T, breaksOf check, breaks, additions []edit) {
	t.Run("the working tree passes", func(t *testing.T) {
		if found := breaksOf(t, currentSource(t)); found != "" {
			t.Errorf("this breaks the released version:\n%s", found)
		}
	})
	t.Run("breaks are found", func(t *testing.T) {
		found := breaksOf(t, editedSource(t, breaks))
		for _, e := range breaks {
			if !strings.Contains(found, e.mention) {
				t.Errorf("%q is not among the breaks:\n%.3000s", e.mention, found)
			}
		}
	})
	t.Run("additions pass", func(t *testing.T) {
		equal(t, "breaks", breaksOf(t, editedSource(t, additions)), "")
	})
}
