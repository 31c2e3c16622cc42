//go:build unix

package traffic

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// tryLock returns false if another instance writes f. A file system with no locks tells of none.
func tryLock(f *os.File) bool {
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return true
	}
	return !errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}
