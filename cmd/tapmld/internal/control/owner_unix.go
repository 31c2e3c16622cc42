//go:build unix

package control

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// isOurs reports whether dir is a real directory that this user owns and can
// write to, and that no other user can.
func isOurs(dir string) bool {
	info, err := os.Lstat(dir)
	if err != nil || !info.IsDir() || info.Mode()&0o022 != 0 {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Getuid() && unix.Access(dir, unix.W_OK) == nil
}

// restrict sets the mode that Linux gives the socket's file, so that it is never
// open to others. Elsewhere it fails, and the Chmod that follows does the work.
func restrict(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) { _ = unix.Fchmod(int(fd), 0o600) })
}
