package integration_test

import (
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/testfront"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestCommandWatchShowsValuesThatATerminalWillNotObey(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Put("a,b", "\x1b[2J\u009b\n")
	n.Put("a,b2", "not selected")
	n.Put("a,b", "more than ten bytes")
	sh := shell{t, []string{"--server", testfront.Chosen(t, n.URL), "--since", "0", "--key", "a,b", "--values", "--max-size", "10"}}
	for flag, want := range map[string][2]string{
		"--json=false": {`put a,b  "\x1b[2J\u009b\n"`, "put a,b  (19 bytes)"},
		"--json":       {`"text":"\u001b[2J\u009b\n"`, `"size":19`},
	} {
		printed := sh.start(sh.command("watch", flag))
		testnode.Eventually(t, "it prints the last commit", func() bool { return strings.Contains(printed.String(), want[1]) })
		equal(t, printed.String(), strings.Contains(printed.String(), want[0]) && !strings.Contains(printed.String(), "a,b2"), true)
	}
	sh.flags = append(sh.flags, "--max-size", "0")
	printed := sh.start(sh.command("watch"))
	testnode.Eventually(t, "no value is small enough for 0", func() bool { return strings.Contains(printed.String(), "put a,b  (7 bytes)") })
}
