package integration_test

import (
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// locked prepares a script that is to run under the lock "l". It has no terminal, whether the tests have one or not.
func (s shell) locked(script string, flags ...string) *exec.Cmd {
	cmd := command(s.t, append(append(append([]string{"lock", "l"}, s.flags...), flags...), "--", "sh", "-c", script)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

func awaitPrinted(t *testing.T, printed *testnode.Log, text string) {
	t.Helper()
	testnode.Eventually(t, text+" is printed", func() bool { return strings.Contains(printed.String(), text) })
}

func exitCode(cmd *exec.Cmd) int {
	_ = cmd.Wait()
	return cmd.ProcessState.ExitCode()
}

func TestCommandLockRunsOneCommandAtATimeAndExitsWithItsStatus(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sh := shellOn(t, n)
	first := sh.locked(`echo "$TIDEMARK_FENCE $TIDEMARK_LEASE holds"; read line; exit $line`)
	input, _ := first.StdinPipe()
	printed := sh.start(first)
	awaitPrinted(t, printed, "holds")
	key := n.Get("/v1/objects/l").Header
	equal(t, "its environment", printed.String(), fmt.Sprintln(key.Get(wire.HeaderTID), key.Get(wire.HeaderLease), "holds"))
	sh.run("x", "put", "mine", "--lease", key.Get(wire.HeaderLease))
	sh.run("x", "put", "timed", "--ttl", "1d")
	equal(t, "a ttl", keysOf(n.Client, n.Get("/v1/objects/timed").Header.Get(wire.HeaderLease)), "[timed]")
	_, warning := sh.run("", "export", "timed")
	equal(t, "an export warns: "+warning, strings.Contains(warning, "1 key had a lease or a ttl"), true)
	wantFailure(t, sh.command("put", "k", "--ttl", "0"), "--ttl is zero")
	wantFailure(t, sh.command("put", "k", "--lease", ""), "--lease is empty")
	wantFailure(t, sh.locked("echo ran", "--wait", "300ms"), "not free within 300ms")
	missing := command(t, "lock", "l", "--", "no such program")
	sh.start(missing)
	equal(t, "a command that is not there", exitCode(missing), 127)

	second := sh.locked(`trap 'echo asked; exit 9' TERM; echo holds; while :; do sleep 0.05; done`)
	secondPrinted := sh.start(second)
	testnode.Eventually(t, "the second waits", func() bool { return len(listKeys(n.Client, "prefix=l%23", func() {})) == 1 })
	equal(t, "what it has printed", secondPrinted.String(), "")
	_, _ = fmt.Fprintln(input, 7)
	equal(t, "the first's status", exitCode(first), 7)
	awaitPrinted(t, secondPrinted, "holds")
	_ = second.Process.Signal(syscall.SIGTERM)
	equal(t, "the status after a signal was passed on", exitCode(second), 9)
	equal(t, "keys left", listKeys(n.Client, "", func() {}), []string{"timed"})
	equal(t, "leases left", count(t, n.Database, "key_leases WHERE renewable"), 0)
}

func TestCommandLockStopsTheCommandAndAllItHasStartedWhenTheLockIsLost(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux lets it find orphans")
	}
	n := testnode.New(t)
	sh := shellOn(t, n)
	// The command would claim success. Its worker does not listen, and has left its parent and its session.
	cmd := sh.locked(`trap 'exit 0' TERM; (trap '' TERM HUP; setsid sh -c 'echo "worker $$ runs"; exec sleep 600' &); sleep 600 & wait`)
	printed := sh.start(cmd)
	awaitPrinted(t, printed, "runs")
	n.Do("DELETE", "/v1/objects/l", "").Want(200)
	// This returns only when all have closed their output.
	equal(t, "its status", exitCode(cmd), 1)
	awaitPrinted(t, printed, "the lock was lost")

	cmd = sh.locked(`exec "$0" rm l --server ` + n.URL)
	cmd.Args = append(cmd.Args, cmd.Path)
	sh.start(cmd)
	equal(t, "the status of a command that ends before the loss is heard of", exitCode(cmd), 1)
}

func TestCommandLockIsHeldUntilAllWhoWereAskedToEndHaveDoneSo(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sh := shellOn(t, n)
	cmd := sh.locked(`exec 3<&0; sh -c 'trap "echo cleaning up; read line <&3; exit" TERM; echo runs; while :; do sleep 0.05; done'; echo never`)
	cmd.Path, cmd.Args = testnode.Require(t, "nohup"), append([]string{"nohup"}, cmd.Args...)
	input, _ := cmd.StdinPipe()
	printed := sh.start(cmd)
	awaitPrinted(t, printed, "runs")
	_ = cmd.Process.Signal(syscall.SIGHUP)
	_ = cmd.Process.Signal(syscall.SIGTERM)
	awaitPrinted(t, printed, "cleaning up")
	wantFailure(t, sh.locked("true", "--wait", "0"), "not free")

	waiter := sh.locked("true")
	sh.start(waiter)
	testnode.Eventually(t, "another waits", func() bool { return len(listKeys(n.Client, "prefix=l%23", func() {})) == 1 })
	_ = waiter.Process.Signal(syscall.SIGHUP)
	equal(t, "a waiter that is hung up on", exitCode(waiter), 1)
	_ = input.Close()
	equal(t, "its status", exitCode(cmd), 128+int(syscall.SIGTERM))
	equal(t, "a free lock without a wait", sh.locked("true", "--wait", "0").Run(), nil)
}

func TestCommandLockThatIsKilledTakesItsCommandAlongAndTheNextGoesOn(t *testing.T) {
	t.Parallel()
	sh := shellOn(t, testnode.New(t))
	first := sh.locked("echo holds; exec sleep 600", "--ttl", "2s")
	awaitPrinted(t, sh.start(first), "holds")
	_ = first.Process.Kill()
	// This returns only when the command has closed its output.
	_ = first.Wait()
	out, err := sh.locked("echo next").CombinedOutput()
	equal(t, "the next", fmt.Sprint(string(out), err), "next\n<nil>")
}
