package vxlan

// Package syscall lacks the first.
const sysSetns, sysSendmsg = 308, 46
