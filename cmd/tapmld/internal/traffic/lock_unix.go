//go:build unix

package traffic

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// tryLock returns false if another instance writes f. A file system with no locks tells of none.
// It takes a record lock, as a script that starts us may hold the file with flock(1).
func tryLock(f *os.File) bool {
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return true
	}
	err := unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	return !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES)
}
