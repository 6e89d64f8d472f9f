package privatepg

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// lockFile is postmaster.pid, or the lock beside the socket, which begins the same.
type lockFile struct {
	exists bool
	// pid is 0 if the file names no process.
	pid       int
	socketDir string
}

func readLockFile(path string) lockFile {
	const pidLine, socketDirLine = 0, 4
	text, err := os.ReadFile(path)
	if err != nil {
		return lockFile{}
	}
	lock, lines := lockFile{exists: true}, strings.Split(string(text), "\n")
	if pid, err := strconv.ParseInt(lines[pidLine], 10, 32); err == nil {
		// A single-user backend writes its id negated.
		lock.pid = int(max(pid, -pid))
	}
	if len(lines) > socketDirLine {
		lock.socketDir = lines[socketDirLine]
	}
	return lock
}

// relation is what a process has to do with a cluster.
type relation int

const (
	// undisclosed means that the system would not say.
	undisclosed relation = iota
	// unrelated is a process that has ended, another program, or the PostgreSQL of another cluster.
	unrelated
	serving
)

// leftover is what an earlier PostgreSQL left in the folder.
type leftover struct {
	found bool
	// stalePID is the id in postmaster.pid, unless that is known to serve the cluster.
	stalePID int
}

// environment tells PostgreSQL that a live process with the stale id is no reason to refuse the folder.
// Unlike removing the file, this keeps its other test: that no process is still attached to the
// shared memory that the file names, as a postmaster and its orphaned backends are.
func (l leftover) environment() []string {
	if l.stalePID == 0 {
		return nil
	}
	return []string{"PG_GRANDPARENT_PID=" + strconv.Itoa(l.stalePID)}
}

// clearLeftover makes way for a new postmaster after a kill, a reboot or a loss of power.
// The caller holds the folder's lock, and has made the socket's folder private.
func (f folder) clearLeftover() (leftover, error) {
	data, socket, listening := readLockFile(f.pidFile()), readLockFile(f.socketLock()), f.listening()
	left := leftover{found: data.exists || socket.exists}
	switch {
	case data.pid != 0:
		// Where the system has handles, this one cannot pass to another process between the look and the signal.
		process, err := os.FindProcess(data.pid)
		if err != nil {
			return left, err
		}
		defer func() { _ = process.Release() }()
		related := relationTo(f.cluster(), data.pid)
		if related == serving || related == undisclosed && listening && socket.pid == data.pid {
			// On another socket it is no killed server's: someone runs it by hand, and it is theirs to stop.
			if data.socketDir == f.socketDir() {
				_ = process.Signal(fastShutdown)
			}
			return left, nil
		}
		left.stalePID = data.pid
	case data.exists:
		// PostgreSQL never starts past such a file. Without it, it still finds
		// the cluster's shared memory, whose key it derives from the folder's inode.
		if err := removeIfPresent(f.pidFile()); err != nil {
			return left, err
		}
	}
	if listening {
		return left, nil
	}
	// This lock guards only the socket, on which nobody listens.
	return left, removeIfPresent(f.socketLock())
}

// listening reports whether a process holds the socket, even one too busy to accept.
func (f folder) listening() bool {
	conn, err := net.Dial("unix", f.socket())
	if err != nil {
		return errors.Is(err, syscall.EAGAIN)
	}
	_ = conn.Close()
	return true
}

func removeIfPresent(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
