//go:build unix

package child

import (
	"os"
	"os/signal"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// Signals returns those to catch and forward. One that is being ignored, as under nohup, stays so for the command too.
func Signals() []os.Signal {
	return slices.DeleteFunc([]os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2}, signal.Ignored)
}

// Forward passes a signal on. If it is one that asks to end, the command's descendants get it too, and Done waits for them.
func (p *Process) Forward(received os.Signal) {
	number, _ := received.(syscall.Signal)
	if number == syscall.SIGUSR1 || number == syscall.SIGUSR2 {
		_ = p.cmd.Process.Signal(number)
		return
	}
	p.ending.Store(true)
	// The terminal has sent these to them all, and many programs take a second one for an order to skip their cleanup.
	if number != syscall.SIGINT && number != syscall.SIGQUIT || !inForeground() {
		p.signalAll(number)
	}
}

func inForeground() bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	foreground, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0)
	return err == nil && foreground == own
}

// signalAll reports whether the command or any of its descendants was there to get the signal.
func (p *Process) signalAll(number syscall.Signal) (found bool) {
	// Those who lose their parent may no longer be found, so this comes first.
	for _, pid := range p.descendants() {
		found = syscall.Kill(pid, number) == nil || found
	}
	return p.cmd.Process.Signal(number) == nil || found
}

// below returns the processes that descend from some, given each one's parent.
func below(parents map[int]int, ancestors ...int) (found []int) {
	children := map[int][]int{}
	for pid, parent := range parents {
		children[parent] = append(children[parent], pid)
	}
	for next := slices.Clone(ancestors); len(next) > 0; next = next[1:] {
		found, next = append(found, children[next[0]]...), append(next, children[next[0]]...)
		delete(children, next[0])
	}
	return found
}
