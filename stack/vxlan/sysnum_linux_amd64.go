package vxlan

// Package syscall lacks these.
const sysSetns, sysSendmmsg = 308, 307
