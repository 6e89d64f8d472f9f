//go:build !linux

package privatepg

import "syscall"

// stopWithParent cannot be had here: a killed server's PostgreSQL runs on until the next start stops it.
func stopWithParent(*syscall.SysProcAttr) {}

// relationTo has no /proc to ask here, which leaves the decision to the socket and to PostgreSQL.
func relationTo(string, int) relation { return undisclosed }
