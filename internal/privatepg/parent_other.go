//go:build !linux

package privatepg

import "syscall"

// stopWithParent cannot be had here: a killed server's PostgreSQL runs on until the next start stops it.
func stopWithParent(*syscall.SysProcAttr) {}
