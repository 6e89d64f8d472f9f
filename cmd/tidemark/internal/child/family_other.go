//go:build !unix

package child

import (
	"os"
	"syscall"
)

// Signals are those to catch and forward.
var Signals = []os.Signal{os.Interrupt}

// family is the command alone, since there are no process groups.
type family struct{}

func (*Process) prepare() {}

// Forward does nothing, since the console has told the command too.
func (*Process) Forward(os.Signal) {}

func (p *Process) signalAll(syscall.Signal) (found bool) {
	_ = p.cmd.Process.Kill()
	return false
}
