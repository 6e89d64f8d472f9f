package child

import (
	"bytes"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

type tree struct{} //nolint:unused // The kernel remembers the descendants.

// prepare makes this program the parent of every descendant that loses its own, so that none gets out of sight.
func (p *Process) prepare() {
	_ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}

// bury collects those orphans as they end, until the command is done.
func (p *Process) bury() {
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, syscall.SIGCHLD)
	defer signal.Stop(ended)
	for {
		select {
		case <-ended:
			p.descendants()
		case <-p.done:
			return
		}
	}
}

// descendants lists the living ones, and collects the dead ones that are this program's children.
func (p *Process) descendants() []int {
	parents, self := map[int]int{}, os.Getpid()
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		// The state and the parent follow the name, which may hold anything.
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat")
		var state string
		var parent int
		if _, err := fmt.Sscan(string(stat[bytes.LastIndexByte(stat, ')')+1:]), &state, &parent); err == nil && state != "Z" {
			parents[pid] = parent
		} else if parent == self && pid != p.cmd.Process.Pid {
			_, _ = syscall.Wait4(pid, nil, syscall.WNOHANG, nil)
		}
	}
	return slices.DeleteFunc(below(parents, self), func(pid int) bool { return pid == p.cmd.Process.Pid })
}
