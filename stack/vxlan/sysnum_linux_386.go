package vxlan

// Package syscall lacks these.
const sysSetns, sysSendmsg = 346, 370
