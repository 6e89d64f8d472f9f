//go:build unix && !linux

package child

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
)

// tree remembers the descendants that have been seen, since one that loses its parent cannot be told from a stranger.
type tree struct {
	mu    sync.Mutex // guards known
	known []int
}

func (*Process) prepare() {}

func (*Process) bury() {}

func (p *Process) descendants() []int {
	parents := map[int]int{}
	listed, _ := exec.Command("ps", "-A", "-o", "pid=", "-o", "ppid=").Output()
	for line := range strings.Lines(string(listed)) {
		var pid, parent int
		if _, err := fmt.Sscan(line, &pid, &parent); err == nil {
			parents[pid] = parent
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	living := slices.DeleteFunc(p.known, func(pid int) bool { return parents[pid] == 0 })
	all := slices.Concat(living, below(parents, append(living, p.cmd.Process.Pid)...))
	p.known = slices.Compact(slices.Sorted(slices.Values(all)))
	return slices.Clone(p.known)
}
