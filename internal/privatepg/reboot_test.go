package privatepg_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark/internal/privatepg"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// folder is a data folder that holds one row, and whose PostgreSQL is stopped.
type folder struct {
	dir, url, socketDir string
	// lockText is what postmaster.pid held while it ran.
	lockText string
}

func newFolder(t *testing.T, name string) folder {
	f := folder{dir: filepath.Join(pgtest.Dir(t), name)}
	server, err := privatepg.Start(t.Context(), f.dir, slog.New(slog.DiscardHandler))
	must(t, err)
	defer func() { must(t, server.Stop()) }()
	f.url, f.lockText = server.URL(), read(f.pidFile())
	f.socketDir = pgtest.Value[string](t, f.url, "SELECT btrim(current_setting('unix_socket_directories'), '\"')")
	t.Cleanup(func() { _ = os.RemoveAll(f.socketDir) })
	pgtest.Exec(t, f.url, "CREATE TABLE kept AS SELECT 'acknowledged' AS value")
	return f
}

func (f folder) cluster() string    { return filepath.Join(f.dir, "postgres") }
func (f folder) pidFile() string    { return filepath.Join(f.cluster(), "postmaster.pid") }
func (f folder) socketLock() string { return filepath.Join(f.socketDir, ".s.PGSQL.5432.lock") }

// naming returns the text of a lock file whose process id has passed to another process.
func (f folder) naming(pid int) string { return withPID(f.lockText, pid) }

func withPID(lockText string, pid int) string {
	_, rest, _ := strings.Cut(lockText, "\n")
	return fmt.Sprintf("%d\n%s", pid, rest)
}

// start begins to start the folder's server. The function returned waits for it, and checks the row.
func (f folder) start(t *testing.T) (wantRunning func()) {
	var server *privatepg.Server
	var err error
	returned := make(chan struct{})
	go func() {
		defer close(returned)
		server, err = privatepg.Start(t.Context(), f.dir, slog.New(slog.DiscardHandler))
	}()
	t.Cleanup(func() {
		if <-returned; err == nil {
			must(t, server.Stop())
		}
	})
	return func() {
		t.Helper()
		<-returned
		must(t, err)
		if got := pgtest.Value[string](t, f.url, "SELECT value FROM kept"); got != "acknowledged" {
			t.Errorf("the row holds %q", got)
		}
	}
}

// awaitRefusals waits until PostgreSQL has refused to start, and again when the server insisted.
func (f folder) awaitRefusals(t *testing.T, reason string) {
	t.Helper()
	testnode.Eventually(t, "PostgreSQL refuses twice with "+reason, func() bool {
		return strings.Count(read(filepath.Join(f.dir, "postgres.log")), reason) >= 2
	})
}

// runByHand runs a postmaster on the folder that no server supervises, and returns its URL.
func (f folder) runByHand(t *testing.T, socketDir string) (*exec.Cmd, string) {
	must(t, errors.Join(os.MkdirAll(socketDir, 0o700), pgtest.Programs(t).Own(socketDir)))
	cmd := pgtest.Programs(t).Command(context.Background(), "postgres", "-D", f.cluster(), "-p", "5432", "-h", "", "-k", socketDir)
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGQUIT)
		_ = cmd.Wait()
	})
	url := pgtest.With(f.url, "host", socketDir)
	testnode.Eventually(t, "the postmaster answers", func() bool { return answers(url) })
	return cmd, url
}

func answers(url string) bool {
	conn, err := pgconn.Connect(context.Background(), url)
	return err == nil && conn.Close(context.Background()) == nil
}

// bystander runs a program under PostgreSQL's account, and fails the test if anything else ends it.
func bystander(t *testing.T, dir string) (pid int) {
	cmd := exec.Command("sleep", "600")
	cmd.Dir, cmd.SysProcAttr = dir, pgtest.Programs(t).Command(t.Context(), "").SysProcAttr
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		if _ = cmd.Wait(); cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
			t.Errorf("a process that is no PostgreSQL was ended: %s", cmd.ProcessState)
		}
	})
	return cmd.Process.Pid
}

// leave writes a file as PostgreSQL would have left it.
func leave(t *testing.T, path, text string) {
	programs, dir := pgtest.Programs(t), filepath.Dir(path)
	must(t, errors.Join(os.MkdirAll(dir, 0o700), programs.Own(dir), os.WriteFile(path, []byte(text), 0o600), programs.Own(path)))
}

func read(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStartsWhateverTheLockFilesHoldAfterAReboot(t *testing.T) {
	t.Parallel()
	f := newFolder(t, "data")
	other, another, inside := bystander(t, "/"), bystander(t, "/"), bystander(t, f.cluster())
	for name, files := range map[string]map[string]string{
		"the pid file names another program":      {f.pidFile(): f.naming(other)},
		"the socket's lock names another program": {f.socketLock(): f.naming(other)},
		"both name it":                       {f.pidFile(): f.naming(other), f.socketLock(): f.naming(other)},
		"each names its own":                 {f.pidFile(): f.naming(other), f.socketLock(): f.naming(another)},
		"the program works in the folder":    {f.pidFile(): f.naming(inside)},
		"the id was a single-user backend's": {f.pidFile(): f.naming(-other)},
		"both are empty":                     {f.pidFile(): "", f.socketLock(): ""},
		"both are zeros":                     {f.pidFile(): strings.Repeat("\x00", 90), f.socketLock(): strings.Repeat("\x00", 60)},
		"both are garbled":                   {f.pidFile(): "\xff?\n\n7", f.socketLock(): "0\n"},
		"both end in the middle of the id":   {f.pidFile(): strconv.Itoa(other), f.socketLock(): strconv.Itoa(other) + "\x00\x00"},
	} {
		t.Run(name, func(t *testing.T) {
			must(t, errors.Join(os.RemoveAll(f.pidFile()), os.RemoveAll(f.socketLock())))
			for path, text := range files {
				leave(t, path, text)
			}
			f.start(t)()
		})
	}
}

func TestStartsBesideAnotherPostgreSQLThatHasTheOldProcessID(t *testing.T) {
	t.Parallel()
	f, neighbour := newFolder(t, "data"), newFolder(t, "data")
	postmaster, url := neighbour.runByHand(t, neighbour.socketDir)
	// A reboot hands out the ids of shared memory again too, so the file may name the neighbour's.
	lines := strings.Split(f.naming(postmaster.Process.Pid), "\n")
	lines[6] = strings.Split(read(neighbour.pidFile()), "\n")[6]
	leave(t, f.pidFile(), strings.Join(lines, "\n"))
	leave(t, f.socketLock(), f.naming(postmaster.Process.Pid))
	f.start(t)()
	if !answers(url) {
		t.Error("the other PostgreSQL was stopped")
	}
}

func TestWaitsForAPostmasterThatSomeoneElseRunsOnTheFolder(t *testing.T) {
	t.Parallel()
	f := newFolder(t, "data")
	postmaster, url := f.runByHand(t, pgtest.Dir(t))
	before := read(f.pidFile())
	wantRunning := f.start(t)
	f.awaitRefusals(t, "FATAL")
	if now := read(f.pidFile()); !answers(url) || withPID(now, postmaster.Process.Pid) != now {
		t.Errorf("the postmaster was disturbed: its lock file was %q and is %q", before, now)
	}
	must(t, postmaster.Process.Signal(syscall.SIGINT))
	wantRunning()
}

func TestWaitsForOrphanedBackends(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(t *testing.T, lockText string) string{
		"the postmaster is a zombie": func(_ *testing.T, lockText string) string { return lockText },
		"its id is another's":        func(t *testing.T, lockText string) string { return withPID(lockText, bystander(t, "/")) },
		"its pid file is empty":      func(*testing.T, string) string { return "" },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFolder(t, "data")
			postmaster, url := f.runByHand(t, f.socketDir)
			conn, err := pgconn.Connect(t.Context(), url)
			must(t, err)
			defer func() { _ = conn.Close(context.Background()) }()
			// Stopped, it cannot notice that its postmaster has gone.
			backend, err := os.FindProcess(int(conn.PID()))
			must(t, errors.Join(err, backend.Signal(syscall.SIGSTOP)))
			defer func() { _ = backend.Kill() }()
			must(t, postmaster.Process.Kill())
			leave(t, f.pidFile(), damage(t, read(f.pidFile())))

			wantRunning := f.start(t)
			f.awaitRefusals(t, "is still in use")
			must(t, backend.Kill())
			wantRunning()
		})
	}
}

func TestReplacesThePostmasterOfAKilledServer(t *testing.T) {
	t.Parallel()
	f := newFolder(t, "data")
	for name, vanished := range map[string]bool{"on its socket": false, "whose socket has vanished": true} {
		t.Run(name, func(t *testing.T) {
			postmaster, _ := f.runByHand(t, f.socketDir)
			if vanished {
				if _, err := os.Stat(fmt.Sprintf("/proc/%d/cwd", postmaster.Process.Pid)); err != nil {
					t.Skipf("%s does not show where the process works: %v", runtime.GOOS, err)
				}
				must(t, os.RemoveAll(f.socketDir))
			}
			f.start(t)()
			must(t, postmaster.Wait())
		})
	}
}

func TestAnAnswerOnTheSocketGetsNoOtherProcessSignalled(t *testing.T) {
	t.Parallel()
	f := newFolder(t, "data")
	postmaster, _ := f.runByHand(t, f.socketDir)
	leave(t, f.pidFile(), withPID(read(f.pidFile()), bystander(t, "/")))
	wantRunning := f.start(t)
	f.awaitRefusals(t, "FATAL")
	must(t, postmaster.Process.Signal(syscall.SIGINT))
	wantRunning()
}

func TestSocketFolderInTmpIsMadeAgain(t *testing.T) {
	t.Parallel()
	f := newFolder(t, strings.Repeat("long", 30))
	if filepath.Dir(f.socketDir) != "/tmp" {
		t.Fatalf("the socket is in %s", f.socketDir)
	}
	leave(t, f.pidFile(), f.naming(bystander(t, "/")))
	must(t, os.RemoveAll(f.socketDir))
	wantRunning := f.start(t)
	wantRunning()

	must(t, os.RemoveAll(f.socketDir))
	testnode.Eventually(t, "the running server has a socket again", func() bool { return answers(f.url) })
	wantRunning()
}
