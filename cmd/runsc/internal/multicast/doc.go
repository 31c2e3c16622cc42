// Package multicast is all that runsc needs to give its guests Linux's IPv6 multicast: the
// protocols of a sandbox's stack, the socket options, the choice of a link to send on, the
// files in /proc, and their checkpoints.
// The build copies it to where gVisor can import it, and gvisor.patch calls it. What
// only the sandbox can use has the build tag runsc.
//
// A guest is not trusted, so every option is checked and all its memory is counted.
// The package knows nothing of gVisor's tasks, and an option's errors are bare errnos.
package multicast
