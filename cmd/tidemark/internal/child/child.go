// Package child runs a command so that it can be stopped with all that it has started.
package child

import (
	"os/exec"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
)

// Process is a command that has been started.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	// ending is set once it has been asked to end, and killed once it has been made to.
	ending, killed atomic.Bool
	tree           //nolint:unused // Only some systems have anything to remember.
}

// Start starts a command. On Linux it is killed if this program dies.
func Start(cmd *exec.Cmd) (*Process, error) {
	p, started := &Process{cmd: cmd, done: make(chan struct{})}, make(chan error)
	p.prepare()
	go func() {
		defer close(p.done)
		// To Linux, a parent dies when the thread that started the child does.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		if started <- err; err != nil {
			return
		}
		go p.bury()
		for _ = cmd.Wait(); p.ending.Load() && !p.killed.Load() && p.signalAll(0); {
			time.Sleep(20 * time.Millisecond)
		}
	}()
	return p, <-started
}

// Done is closed when the command has ended and, if it was asked to, its descendants too.
func (p *Process) Done() <-chan struct{} { return p.done }

// Status is that of a command which has ended, as a shell gives it.
func (p *Process) Status() int {
	if status, ok := p.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return p.cmd.ProcessState.ExitCode()
}

// Stop asks the command and its descendants to end, and kills those that are left after a time.
func (p *Process) Stop(grace time.Duration) {
	deadline := time.Now().Add(grace)
	for left := p.signalAll(syscall.SIGTERM); left && time.Now().Before(deadline); left = p.signalAll(0) {
		time.Sleep(min(20*time.Millisecond, time.Until(deadline)))
	}
	// One may start another just before it is killed.
	for tries := 0; tries < 10 && p.signalAll(syscall.SIGKILL); tries++ {
		time.Sleep(time.Millisecond)
	}
	p.killed.Store(true)
	<-p.done
}
