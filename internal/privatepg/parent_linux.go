package privatepg

import "syscall"

func stopWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = fastShutdown }
