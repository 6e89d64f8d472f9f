//go:build unix

package child

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
)

// Signals are those to catch and forward.
var Signals = []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2}

// family is how a command's children are found: as its process group or, at a terminal, by their parents.
// In a group of its own the command could not read the terminal, and Ctrl-Z would not reach it.
type family struct {
	atTerminal bool
	known      []int
}

func (p *Process) prepare() {
	if terminal, err := os.Open("/dev/tty"); err == nil {
		p.atTerminal = true
		_ = terminal.Close()
	}
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: !p.atTerminal}
	dieWithParent(p.cmd.SysProcAttr)
}

// Forward passes a signal on, unless the terminal will have sent it to the command too.
func (p *Process) Forward(received os.Signal) {
	switch signal, _ := received.(syscall.Signal); {
	case p.atTerminal && (signal == syscall.SIGINT || signal == syscall.SIGQUIT):
	case signal == syscall.SIGUSR1 || signal == syscall.SIGUSR2:
		_ = p.cmd.Process.Signal(signal)
	default:
		p.signalAll(signal)
	}
}

// signalAll reports whether any process was there to get the signal.
func (p *Process) signalAll(signal syscall.Signal) (found bool) {
	if !p.atTerminal {
		return syscall.Kill(-p.cmd.Process.Pid, signal) == nil
	}
	if signal != 0 {
		p.findChildren()
	}
	p.known = slices.DeleteFunc(p.known, func(pid int) bool { return syscall.Kill(pid, signal) != nil })
	return p.cmd.Process.Signal(signal) == nil || len(p.known) > 0
}

func (p *Process) findChildren() {
	listed, _ := exec.Command("ps", "-A", "-o", "pid=", "-o", "ppid=").Output()
	for more := true; more; {
		more = false
		for line := range strings.Lines(string(listed)) {
			var pid, parent int
			if _, err := fmt.Sscan(line, &pid, &parent); err == nil && !slices.Contains(p.known, pid) &&
				(parent == p.cmd.Process.Pid || slices.Contains(p.known, parent)) {
				p.known, more = append(p.known, pid), true
			}
		}
	}
}
