// Package errno recognises the system's errors to which Windows gives numbers of
// its own, which package syscall does not equate with those of Unix.
package errno

import (
	"errors"
	"runtime"
	"slices"
	"syscall"
)

// IsRefused reports whether nothing listens at the address that was dialled.
func IsRefused(err error) bool { return is(err, syscall.ECONNREFUSED, 10061) }

// IsInUse reports whether another socket has the address.
func IsInUse(err error) bool { return is(err, syscall.EADDRINUSE, 10048) }

// IsNotLocal reports whether the machine does not have the address.
func IsNotLocal(err error) bool { return is(err, syscall.EADDRNOTAVAIL, 10049) }

// IsBrokenPipe reports whether a write failed because its pipe's reader has quit.
func IsBrokenPipe(err error) bool { return is(err, syscall.EPIPE, 109, 232) }

func is(err error, unix syscall.Errno, windows ...syscall.Errno) bool {
	var n syscall.Errno
	return errors.As(err, &n) && (n == unix || runtime.GOOS == "windows" && slices.Contains(windows, n))
}
