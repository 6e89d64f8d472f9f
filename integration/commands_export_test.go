package integration_test

import (
	"bufio"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestCommandsExportAndImportEveryByteAndRepeatNothing(t *testing.T) {
	t.Parallel()
	from := testnode.New(t)
	to := testnode.New(t, func(s *settings.Node) { s.MaxKeys, s.MaxRequestSize = 3, 32<<10 })
	values := map[string]string{
		"empty": "", "a//b": "\x00\x1b\"\r\n", "raw": "\xff\x00", "é": "🌊", "past a request": noise(40 << 10),
		"large raw": strings.Repeat("a", 1<<20) + "\xff", "large text": strings.Repeat("🌊\n", 220_000),
	}
	for key, value := range values {
		from.Do("PUT", testnode.Object("old/"+key), value, "Content-Type", "a/b").Want(201)
	}
	file, later := filepath.Join(t.TempDir(), "export.gz"), from.Put("old/raw", "later")
	shellOn(t, from).out("export", "old/", "--before", later.String(), "-o", file)
	run := func() string {
		return shellOn(t, to).out("import", file, "--strip-prefix", "old/", "--prefix", "new/")
	}
	equal(t, "first", run(), "imported 7 keys (2.1 MiB), 0 unchanged\n")
	log := shellOn(t, to).out("log")
	equal(t, "again", run(), "imported 0 keys (0 B), 7 unchanged\n")
	equal(t, "the log", shellOn(t, to).out("log"), log)

	to.Do("PUT", testnode.Object("new/raw"), "\xff\x01", "Content-Type", "a/b")
	to.Do("PUT", testnode.Object("new/empty"), "", "Content-Type", "a/c")
	to.Do("PUT", testnode.Object("new/large raw"), strings.Repeat("a", 1<<20+1), "Content-Type", "a/b")
	equal(t, "after changes that keep the size", run(), "imported 3 keys (1.0 MiB), 4 unchanged\n")
	for key, value := range values {
		equal(t, key, to.Get(testnode.Object("new/"+key)).WantValue(value).Header.Get("Content-Type"), "a/b")
	}
}

func TestCommandImportStoresAFolder(t *testing.T) {
	t.Parallel()
	n, dir := testnode.New(t), t.TempDir()
	equal(t, "a folder", os.Mkdir(filepath.Join(dir, "sub"), 0o700), nil)
	equal(t, "a file", os.WriteFile(filepath.Join(dir, "sub", "a.png"), []byte("\x89PNG"), 0o600), nil)
	equal(t, "a link", os.Symlink("sub", filepath.Join(dir, "link")), nil)
	out, remarks := shellOn(t, n).run("", "import", dir, "--prefix", "site/")
	equal(t, out+remarks, strings.HasPrefix(out, "imported 1 key") && strings.Contains(remarks, `link" is skipped`), true)
	equal(t, "type", n.Get("/v1/objects/site/sub/a.png").WantValue("\x89PNG").Header.Get("Content-Type"), "image/png")
	shellOn(t, n).out("import", filepath.Join(dir, "link"))
	n.Get("/v1/objects/a.png").Want(200)
}

func TestCommandImportNamesTheBadLineAndKeepsThoseBefore(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxValueSize, s.Auth = 100, "token" })
	token := n.NewToken(auth.Write, "mine/")
	for i, bad := range []string{
		`{"key":"mine/bad"`, `{"key":"mine/../x","text":""}`, `{"key":"theirs","text":""}`,
		`{"key":"mine/bad","text":"","content_type":"a\nb"}`, `{"key":"mine/bad","text":"` + strings.Repeat("x", 101) + `"}`,
	} {
		cmd := shellOn(t, n).command("import", "--token", token)
		cmd.Stdin = strings.NewReader(fmt.Sprintf("{\"key\":\"mine/%d\",\"text\":\"x\"}\n\n%s\n{\"key\":\"mine/after\",\"text\":\"\"}\n", i, bad))
		wantFailure(t, cmd, "line 3: ")
		n.As(token).Get(fmt.Sprint("/v1/objects/mine/", i)).WantValue("x")
	}
	n.As(token).Get("/v1/objects/mine/after").Want(404)
}

func TestCommandExportThatFailsDoesNotLookComplete(t *testing.T) {
	t.Parallel()
	n, dir := testnode.New(t), t.TempDir()
	n.Put("a", "small")
	n.Put("b", noise(1<<20+1))
	target, _ := url.Parse(n.URL)
	node := httputil.NewSingleHostReverseProxy(target)
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/objects/b" {
			w.WriteHeader(http.StatusForbidden)
		} else {
			node.ServeHTTP(w, r)
		}
	}))
	defer front.Close()
	sh, file := shell{t, []string{"--server", front.URL}}, filepath.Join(dir, "export")
	equal(t, "an earlier export", os.WriteFile(file, []byte("earlier"), 0o600), nil)
	wantFailure(t, sh.command("export", "-o", file), `key "b"`)
	kept, _ := os.ReadFile(file)
	files, _ := os.ReadDir(dir)
	equal(t, "only the earlier export is there", fmt.Sprint(string(kept), len(files)), "earlier1")

	out, _ := sh.command("export").Output()
	restore := shellOn(t, n).command("import")
	restore.Stdin = strings.NewReader(string(out))
	wantFailure(t, restore, "export again")
}

func TestCommandImportStopsAtABadLineAmongRepeatedKeys(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxValueSize = 100 })
	sh := shellOn(t, n)
	line := func(key, text string) string { return fmt.Sprintf("{\"key\":%q,\"text\":%q}\n", key, text) }
	for i, bad := range []string{line("a", strings.Repeat("x", 101)), line("b", strings.Repeat("x", 101)) + line("a", "after"), `{"key":"a","text":"","content_type":"a\nb"}` + line("a", "after")} {
		cmd := sh.command("import", "--prefix", fmt.Sprint(i))
		cmd.Stdin = strings.NewReader(line("a", "before") + line("c", "before") + bad)
		wantFailure(t, cmd, "line 3: ")
		for _, key := range []string{"a", "c"} {
			equal(t, fmt.Sprint(i, key), sh.out("get", fmt.Sprint(i, key)), "before")
		}
	}
	for _, want := range []string{"imported 1 key (3 B), 0 unchanged\n", "imported 0 keys (0 B), 1 unchanged\n"} {
		out, _ := sh.run(line("k", "older")+line("k", "new"), "import")
		equal(t, "only the last line counts", out, want)
	}
}

func TestCommandExportNeedsLittleMemoryAtEitherEnd(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for i := range 24 {
		n.Put(fmt.Sprint("zeros/", i), string(make([]byte, 200_000)))
	}
	n.Put("zeros/large", string(make([]byte, 1<<20)))
	small := testnode.Start(t, n.Database, func(s *settings.Node) { s.MaxInflightBytes, s.MaxRequestSize = 2<<20, 1<<20 })
	equal(t, "from a small node", shellOn(t, small).out("export", "-o", os.DevNull), "exported 25 keys (5.6 MiB)\n")
	if runtime.GOOS != "linux" {
		return
	}

	// The last value is more than a pipe holds, so the command is still there when its line begins.
	sh := shellOn(t, n)
	cmd := sh.command("export")
	out, _ := cmd.StdoutPipe()
	sh.start(cmd)
	lines := bufio.NewReader(out)
	for range 24 {
		_, err := lines.ReadBytes('\n')
		equal(t, "a line", err, nil)
	}
	if peak := (&process{cmd: cmd}).peakMiB(t); peak > 60 {
		t.Errorf("the export took %d MiB", peak)
	}
}
