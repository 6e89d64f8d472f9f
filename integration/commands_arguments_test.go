package integration_test

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestCommandRevertRefusesANumberThatIsNoTID(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sh, tid := shellOn(t, n), n.Put("r/a", "1").String()
	for _, number := range []string{"0", "2026", "202612170930", tid[:len(tid)-1], `"7"`, "1e3"} {
		wantFailure(t, sh.command("revert", "r/", "--before", number), "rm -r")
	}
	equal(t, "a date is meant", sh.out("revert", "r/", "--before", "2001-01-01", "--dry-run"), "delete r/a\n")
}

func TestCommandsRefuseTextThatIsNotUTF8(t *testing.T) {
	t.Parallel()
	sh := shellOn(t, testnode.New(t))
	for _, args := range []string{"put", "get", "rm -r", "ls --start", "du", "export", "import --prefix", "erase", "revert --before 2026-01-01"} {
		wantFailure(t, sh.command(append(strings.Fields(args), "x/\xe9")...), "not UTF-8")
	}
}

func TestCommandsTakeFileNamesAsTheSystemDoes(t *testing.T) {
	t.Parallel()
	n, dir := testnode.New(t), t.TempDir()+"/"
	sh := shellOn(t, n)
	equal(t, "folders", os.MkdirAll(dir+"real/in", 0o700), nil)
	equal(t, "a link", os.Symlink("real/in", dir+"link"), nil)
	for folder, file := range map[string]string{"real/x": "wanted", "x": "secret"} {
		equal(t, "a folder", os.Mkdir(dir+folder, 0o700), nil)
		equal(t, "a file", os.WriteFile(filepath.Join(dir, folder, file), nil, 0o600), nil)
	}
	sh.out("import", dir+"link/../x")
	equal(t, "through a link", firstColumn(sh.out("ls")), "wanted")

	names := []string{strings.Repeat("n", 251)}
	if runtime.GOOS == "linux" {
		names = append(names, "caf\xe9")
	}
	for _, name := range names {
		equal(t, "an earlier export", os.WriteFile(dir+name, nil, 0o600), nil)
		equal(t, "its mode", os.Chmod(dir+name, 0o666), nil)
		sh.out("export", "wanted", "-o", dir+name)
		info, _ := os.Stat(dir + name)
		equal(t, "it is replaced and keeps its mode", fmt.Sprint(info.Size() > 0, info.Mode()), "true -rw-rw-rw-")
		equal(t, "import", sh.out("import", dir+name), "imported 0 keys (0 B), 1 unchanged\n")
		sh.out("put", "copy", dir+name)
	}

	equal(t, "a link to no file", os.Symlink("../new", dir+"real/in/latest"), nil)
	sh.out("export", "-o", dir+"link/latest")
	_, err := os.Stat(dir + "real/new")
	equal(t, "its target is written", err, nil)
}

func TestCommandRmTakesAPrefixAsTheServerDoes(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.Auth = "token" })
	sh := shellOn(t, n)
	sh.flags = append(sh.flags, "--token", n.NewToken(auth.Write, "shop/"))
	sh.out("put", "shop/.env")
	wantFailure(t, sh.command("rm", "-r", "sho", "--dry-run"), "limited to")
	wantFailure(t, sh.command("rm", "shop/."), "segment")
	equal(t, "dry run", sh.out("rm", "-r", "shop/.", "--dry-run"), "delete shop/.env\n")
	sh.out("rm", "-r", "shop/.")
	equal(t, "what is left", sh.out("ls"), "")
}
