package integration_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestGetPrintsOnlyTheBytesAndServesFromItsCacheInAnOutage(t *testing.T) {
	t.Parallel()
	n, dir := testnode.New(t), t.TempDir()
	run := func(input string, args ...string) (out, complaints string) {
		var stdout, stderr bytes.Buffer
		cmd := command(t, append(args, "--server", n.URL, "--client", "shell", "--cache-dir", dir)...)
		cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
		equal(t, "the error of "+args[0], cmd.Run(), nil)
		return stdout.String(), stderr.String()
	}
	value := noise(2 << 20)
	run(value, "put", "k", "-m", "\x1b[2J")
	history, _ := run("", "history", "k")
	equal(t, "an escape is shown as text", strings.Contains(history, `"\x1b[2J"`), true)
	out, complaints := run("", "get", "k")
	equal(t, "online", out == value && complaints == "", true)
	wantFailure(t, command(t, "get", "none", "--server", n.URL), `key "none" does not exist`)

	n.Stop()
	out, complaints = run("", "get", "k")
	equal(t, "offline", out == value && strings.Contains(complaints, "from the cache"), true)
	wantFailure(t, command(t, "get", "k", "--server", n.URL, "--timeout", "10ms"), "no server")
}
