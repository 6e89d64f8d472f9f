//go:build !unix

package child

import (
	"os"
	"syscall"
)

// Signals returns those to catch and forward.
func Signals() []os.Signal { return []os.Signal{os.Interrupt} }

// tree is the command alone.
type tree struct{}

func (*Process) prepare() {}

func (*Process) bury() {}

// Forward does nothing, since the console has told the command too.
func (*Process) Forward(os.Signal) {}

func (p *Process) signalAll(syscall.Signal) (found bool) {
	_ = p.cmd.Process.Kill()
	return false
}
