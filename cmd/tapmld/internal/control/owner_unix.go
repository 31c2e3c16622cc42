//go:build unix

package control

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// defaultDirs is where control sockets are kept, in order of preference.
func defaultDirs() []string {
	dirs := []string{systemDir, filepath.Join(os.TempDir(), fmt.Sprintf("tapmld-%d", os.Getuid()))}
	if runtime := os.Getenv("XDG_RUNTIME_DIR"); runtime != "" {
		return append([]string{filepath.Join(runtime, "tapmld")}, dirs...)
	}
	return dirs
}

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
// open to others. Elsewhere it fails, and makePrivate does the work.
func restrict(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) { _ = unix.Fchmod(int(fd), 0o600) })
}

func makePrivate(path string) error { return os.Chmod(path, 0o600) }
