package integration_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testfront"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func shellOn(t *testing.T, n *testnode.Node) shell {
	return shell{t, []string{"--server", testfront.Chosen(t, n.URL)}}
}

// out is run for a command that takes no input, and whose remarks do not matter.
func (s shell) out(args ...string) string {
	s.t.Helper()
	out, _ := s.run("", args...)
	return out
}

// firstColumn returns that of a table, without its heading.
func firstColumn(table string) string {
	return strings.Join(regexp.MustCompile(`(?m)^\S+`).FindAllString(table, -1)[1:], " ")
}

func TestCommandsListAndMeasureByFolder(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sh := shellOn(t, n)
	for _, key := range []string{"p/a", "p/b/1", "p/b/2", "p/c\u202e/1"} {
		n.Put(key, "12345")
	}
	last := n.Put("p/d", "1").String()
	equal(t, "folders", firstColumn(sh.out("ls", "p/", "--folders")), `p/a p/b/ "p/c\u202e/" p/d`)
	equal(t, "a range backwards", firstColumn(sh.out("ls", "--start", "p/b", "--end", "p/c", "-r", "-n", "1")), "p/b/2")
	equal(t, "as JSON", sh.out("ls", "--delimiter", "/b", "--start", "p/b", "-n", "1", "--json"), `{"prefix":"p/b"}`+"\n")
	equal(t, "a total", sh.out("du", "p/", "--json"), `{"prefix":"p/","keys":5,"size":21}`+"\n")
	equal(t, "by folder, in the past", strings.Join(strings.Fields(sh.out("du", "p/", "-d", "--before", last)), " "),
		`SIZE KEYS PREFIX 10 B 2 p/b/ 5 B 1 "p/c\u202e/" 20 B 4 p/`)
}

func TestCommandRmDeletesAPrefixAtOnceOrInSteps(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxKeys = 4 })
	sh := shellOn(t, n)
	for i := range 10 {
		n.Put(fmt.Sprintf("many/%d", i), "")
	}
	n.Put("few/1", "")
	n.Put("few/2", "")
	n.Put("many0", "")
	wantFailure(t, sh.command("rm", "-r", ""), "empty")
	equal(t, "dry run", sh.out("rm", "-r", "few/", "--dry-run"), "delete few/1\ndelete few/2\n")
	equal(t, "dry run of one key", sh.out("rm", "many0", "--dry-run"), "delete many0\n")
	tids, remarks := sh.run("", "rm", "-r", "few/")
	equal(t, "at once", fmt.Sprint(len(strings.Fields(tids)), " ", remarks), "1 tidemark: deleted 2 keys\n")
	tids, remarks = sh.run("", "rm", "-r", "many/")
	equal(t, "in steps: "+remarks, len(strings.Fields(tids)) == 3 && strings.Contains(remarks, "in steps") && strings.Contains(remarks, "deleted 10 keys"), true)
	equal(t, "nothing to delete has no tid", sh.out("rm", "-r", "many/"), "")
	equal(t, "what is left", firstColumn(sh.out("ls")), "many0")
}

func TestCommandsRevertAndErase(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sh := shellOn(t, n)
	n.Put("p/k", "good")
	equal(t, "a column for no meta", strings.Contains(sh.out("history", "p/k"), "META"), false)
	bad := n.Post("/v1/commit", `{"writes":[{"key":"p/k","text":"secret"},{"key":"p/new","text":""}],"meta":{"deploy":7}}`).TID()
	equal(t, "dry run", sh.out("revert", "p/", "--before", bad.String(), "--dry-run"), "put p/k\ndelete p/new\n")
	n.Get("/v1/objects/p/k").WantValue("secret")
	equal(t, "revert", strings.HasPrefix(sh.out("revert", "p/", "--before", bad.String(), "--json"), `{"changed":2,"tid":`), true)

	out, remarks := sh.run("", "erase", "p/k")
	equal(t, "erase", out, "erased 2 past values\n")
	equal(t, remarks, strings.Contains(remarks, "current value stays") && strings.Contains(remarks, "backups"), true)
	n.Get("/v1/objects/p/k").WantValue("good")
	equal(t, "history", regexp.MustCompile(`erased +\{"deploy":7\}`).MatchString(sh.out("history", "p/k")), true)

	out, remarks = sh.run("", "export", "--before", (bad + 1).String())
	equal(t, "an export tells of it: "+out+remarks, strings.Contains(out, `"erased":true`) && strings.Contains(remarks, `"p/k" has been erased`), true)
	out, remarks = sh.run(out, "import", "--prefix", "copy/", "--json")
	equal(t, "and so does an import: "+out+remarks, strings.Contains(out, `"skipped":1`) && strings.Contains(remarks, "line 1 is skipped"), true)
}
