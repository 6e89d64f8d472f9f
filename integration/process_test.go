package integration_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/coder/websocket"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

var binaryDir string

var buildBinary = sync.OnceValues(func() (out []byte, err error) {
	if binaryDir, err = os.MkdirTemp("", "tidemark-binary-"); err != nil {
		return nil, err
	}
	return exec.Command("go", "build", "-o", binaryDir, "../cmd/tidemark").CombinedOutput()
})

func removeBinary() { _ = os.RemoveAll(binaryDir) }

// command prepares a run of the real binary.
func command(t testing.TB, args ...string) *exec.Cmd {
	if out, err := buildBinary(); err != nil {
		t.Fatalf("build: %v\n%s", err, out)
	}
	return exec.Command(filepath.Join(binaryDir, "tidemark"), args...)
}

// process is a node in a process of its own.
type process struct {
	testnode.Client
	cmd *exec.Cmd
	log *testnode.Log
}

func startProcess(t testing.TB, flags ...string) *process {
	t.Helper()
	return startCommand(t, command(t, append([]string{"serve", "--listen=127.0.0.1:0"}, flags...)...))
}

func startCommand(t testing.TB, serve *exec.Cmd) *process {
	t.Helper()
	p := &process{cmd: serve, log: new(testnode.Log)}
	p.cmd.Stderr = p.log
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = p.cmd.Process.Signal(syscall.SIGCONT)
		if _ = p.end(syscall.SIGTERM); t.Failed() {
			t.Logf("log of %s:\n%.5000s", p.URL, p.log)
		}
	})
	testnode.Eventually(t, "the node serves", func() bool { return p.logged(" url=") != "" })
	p.Client = testnode.Dial(t, p.logged(" url="))
	return p
}

// logged returns the value that follows a field's name in the log.
func (p *process) logged(field string) string {
	if match := regexp.MustCompile(field + `"?([^"\s]+)`).FindStringSubmatch(p.log.String()); match != nil {
		return match[1]
	}
	return ""
}

func (p *process) end(signal syscall.Signal) error {
	_ = p.cmd.Process.Signal(signal)
	return p.cmd.Wait()
}

func wantFailure(t *testing.T, cmd *exec.Cmd, mention string) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), mention) {
		t.Errorf("%v: got %v %q, want a failure that mentions %q", cmd.Args[1:], err, out, mention)
	}
}

func TestPrivatePostgreSQLSurvivesKillsInALongSpacedPath(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(pgtest.Dir(t), "it's a data, folder", strings.Repeat("long", 30))
	pidFile := filepath.Join(dir, "postgres", "postmaster.pid")
	p := startProcess(t, "--data-dir", dir)
	pgtest.CheckVersion(t, p.logged("database_url="))
	p.Put("k", "acknowledged")
	wantFailure(t, command(t, "serve", "--listen=127.0.0.1:0", "--data-dir", dir), "in use")
	equal(t, "listens on TCP", pgtest.Value[string](t, p.logged("database_url="), "SHOW listen_addresses"), "")

	text, _ := os.ReadFile(pidFile)
	postmaster, err := strconv.Atoi(strings.Fields(string(text))[0])
	if err != nil || syscall.Kill(postmaster, syscall.SIGKILL) != nil {
		t.Fatalf("cannot kill %q", text)
	}
	testnode.Eventually(t, "PostgreSQL is started again", func() bool {
		now, _ := os.ReadFile(pidFile)
		return len(now) > 0 && !strings.HasPrefix(string(now), strconv.Itoa(postmaster)+"\n") && p.Do("PUT", "/v1/objects/k2", "too").Status/100 == 2
	})

	_ = p.end(syscall.SIGKILL)
	p = startProcess(t, "--data-dir", dir)
	p.Get("/v1/objects/k").WantValue("acknowledged")
	p.Get("/v1/objects/k2").WantValue("too")

	stream, ended := p.Subscribe(""), make(chan error)
	go func() { ended <- p.end(syscall.SIGTERM) }()
	_, status := stream.End()
	equal(t, "close status", status, websocket.StatusGoingAway)
	equal(t, "exit", <-ended, nil)
	if _, err := os.Stat(pidFile); err == nil {
		t.Error("PostgreSQL outlived the server")
	}
}

func TestServeRefusesUnsafeSettings(t *testing.T) {
	t.Parallel()
	wantFailure(t, command(t, "serve", "--listen", "0.0.0.0:0"), "no access control")
	wantFailure(t, command(t, "serve", "--max-value-size", "big"), "1GiB")
	out, _ := command(t, "serve", "--listen=127.0.0.1:0", "--database-url", "postgres://u:hunter2@127.0.0.1:port/x").CombinedOutput()
	if !strings.Contains(string(out), "malformed") || strings.Contains(string(out), "hunter2") {
		t.Errorf("got %q", out)
	}
	if os.Geteuid() == 0 {
		private := pgtest.Dir(t)
		_ = os.Chmod(private, 0o700)
		wantFailure(t, command(t, "serve", "--listen=127.0.0.1:0", "--data-dir", filepath.Join(private, "data")), "cannot reach")
		info, _ := os.Stat(private)
		equal(t, "the parent's mode", info.Mode().Perm(), 0o700)
	}
}
