package release_test

import (
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// binary is the path of a build of cmd/tidemark.
type binary string

var built struct {
	once sync.Once
	err  error
}

// binaries returns the released binary and that of the working tree.
func binaries(t testing.TB) (released, current binary) {
	t.Helper()
	released, current = binary(filepath.Join(scratch, "released")), binary(filepath.Join(scratch, "current"))
	sources := map[binary]string{released: releasedSource(t), current: currentSource(t)}
	built.once.Do(func() {
		for b, source := range sources {
			if _, built.err = output(source, "go", "build", "-o", string(b), "./cmd/tidemark"); built.err != nil {
				return
			}
		}
	})
	must(t, built.err)
	return released, current
}

// run runs a command that must succeed, and returns what it printed.
func (b binary) run(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSuffix(run(t, scratch, string(b), args...), "\n")
}

// A node's --transaction-timeout is both how long its votes last and how long its rivals wait.
// So the tests vote on a patient node, and meet the locks on an impatient one.
const (
	patient   = "--transaction-timeout=1h"
	impatient = "--transaction-timeout=50ms"
)

// node is a running binary, and a client of it.
type node struct {
	testnode.Client
	cmd   *exec.Cmd
	log   testnode.Log
	ended chan struct{}
}

var servingAt = regexp.MustCompile(` url="?(http[^"\s]+)`)

// serve starts a node, which stops when the test ends.
func (b binary) serve(t testing.TB, flags ...string) *node {
	t.Helper()
	n := &node{cmd: exec.Command(string(b), append([]string{"serve", "--listen=127.0.0.1:0"}, flags...)...), ended: make(chan struct{})}
	n.cmd.Env, n.cmd.Stderr = environment(), &n.log
	must(t, n.cmd.Start())
	go func() {
		defer close(n.ended)
		_ = n.cmd.Wait()
	}()
	t.Cleanup(func() {
		if n.end(syscall.SIGTERM); t.Failed() {
			t.Logf("log of the %s node %s:\n%.5000s", filepath.Base(string(b)), n.URL, &n.log)
		}
	})
	testnode.Eventually(t, "the node serves", func() bool {
		select {
		case <-n.ended:
			t.Fatalf("the node ended: %s", n.cmd.ProcessState)
		default:
		}
		return servingAt.MatchString(n.log.String())
	})
	n.Client = testnode.Dial(t, servingAt.FindStringSubmatch(n.log.String())[1])
	return n
}

func (n *node) end(signal syscall.Signal) {
	_ = n.cmd.Process.Signal(signal)
	select {
	case <-n.ended:
	case <-time.After(testnode.Patience):
		_ = n.cmd.Process.Kill()
		<-n.ended
	}
}

// vote returns the path of a new prepared transaction.
func vote(c testnode.Client, body string) string {
	return preparedPath(c.Post("/v1/prepared", body).Want(201))
}

func preparedPath(reply testnode.Reply) string {
	return "/v1/prepared/" + testnode.Decode[wire.Prepared](reply).ID
}

func upload(c testnode.Client, value string) (blob string) {
	return testnode.Decode[wire.Uploaded](c.Post("/v1/blobs", value)).Blob
}

// outcome returns what became of a write to a cache.
func outcome(reply testnode.Reply) string {
	return testnode.Decode[struct{ Outcome string }](reply).Outcome
}

// large returns a value of several chunks, no two of them alike.
func large(seed byte) string {
	data := make([]byte, 600<<10)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}
