//go:build !amd64 && !386

package vxlan

import "syscall"

const sysSetns, sysSendmsg = syscall.SYS_SETNS, syscall.SYS_SENDMSG
