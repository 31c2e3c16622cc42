// Package multicast is all that runsc needs to give its guests source filters: the
// protocols of a sandbox's stack, and Linux's socket options for IPv6 multicast.
// The build copies it to where gVisor can import it, and gvisor.patch calls it.
//
// A guest is not trusted, so every option is checked and all its memory is counted.
// The package knows nothing of gVisor's kernel, and its errors are bare errnos.
package multicast
