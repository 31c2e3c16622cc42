//go:build !amd64 && !386

package vxlan

import "syscall"

const sysSetns, sysSendmmsg = syscall.SYS_SETNS, syscall.SYS_SENDMMSG
