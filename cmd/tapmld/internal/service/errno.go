package service

import (
	"errors"
	"runtime"
	"slices"
	"syscall"
)

// Windows gives these errors numbers of its own, which package syscall does not equate
// with those of Unix.

func isInUse(err error) bool { return isErrno(err, syscall.EADDRINUSE, 10048) }

func isNotLocal(err error) bool { return isErrno(err, syscall.EADDRNOTAVAIL, 10049) }

func isUnreachable(err error) bool { return isErrno(err, syscall.ENETUNREACH, 10051) }

// IsBrokenPipe reports whether a write failed because its pipe's reader has quit.
func IsBrokenPipe(err error) bool { return isErrno(err, syscall.EPIPE, 109, 232) }

func isErrno(err error, unix syscall.Errno, windows ...syscall.Errno) bool {
	var n syscall.Errno
	return errors.As(err, &n) && (n == unix || runtime.GOOS == "windows" && slices.Contains(windows, n))
}
