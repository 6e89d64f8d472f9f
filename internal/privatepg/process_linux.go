package privatepg

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
)

func stopWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = fastShutdown }

// relationTo knows a cluster's processes by their working folder, which is the cluster however they were started.
func relationTo(cluster string, pid int) relation {
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	if err != nil {
		return undisclosed
	}
	if program := strings.TrimSpace(string(name)); program != "postgres" && program != "postmaster" {
		return unrelated
	}
	working, err := os.Stat(fmt.Sprintf("/proc/%d/cwd", pid))
	if errors.Is(err, fs.ErrNotExist) {
		// A zombie, as in a container with no init. PostgreSQL would take it for alive.
		return unrelated
	}
	ours, missing := os.Stat(cluster)
	switch {
	case err != nil || missing != nil:
		// Root in a container may not look into another account's processes.
		return undisclosed
	case os.SameFile(working, ours):
		return serving
	}
	return unrelated
}
