package vxlan

// Package syscall lacks these.
const sysSetns, sysSendmmsg = 346, 345
