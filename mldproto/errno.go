package mldproto

import (
	"errors"
	"fmt"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// errnoError is an error that also is the errno that Linux would give.
type errnoError struct {
	error
	errno syscall.Errno
}

func (e errnoError) Unwrap() []error { return []error{e.error, e.errno} }

// filterErrno returns Linux's errno for a failed call on a filter. Leaving a whole
// group has one of its own for whatever is not there.
func filterErrno(err error, leaving bool) syscall.Errno {
	switch {
	case errors.Is(err, ErrDuplicateSource), errors.Is(err, ErrNoSuchSource),
		leaving && (errors.Is(err, ErrNotJoined) || errors.Is(err, ErrUnknownNIC)):
		return syscall.EADDRNOTAVAIL
	case errors.Is(err, ErrAlreadyJoined):
		return syscall.EADDRINUSE
	case errors.Is(err, ErrUnknownNIC):
		return syscall.ENODEV
	case errors.Is(err, ErrLimit):
		return syscall.ENOBUFS
	case errors.Is(err, ErrClosed):
		return syscall.EBADF
	default:
		return syscall.EINVAL
	}
}

// goError turns an error of netstack into the one that package net would give.
func goError(err tcpip.Error) error {
	switch err.(type) {
	case nil:
		return nil
	case *tcpip.ErrPortInUse:
		return syscall.EADDRINUSE
	case *tcpip.ErrBadLocalAddress:
		return syscall.EADDRNOTAVAIL
	case *tcpip.ErrNetworkUnreachable:
		return syscall.ENETUNREACH
	case *tcpip.ErrHostUnreachable:
		return syscall.EHOSTUNREACH
	case *tcpip.ErrConnectionRefused:
		return syscall.ECONNREFUSED
	case *tcpip.ErrMessageTooLong:
		return syscall.EMSGSIZE
	default:
		return errors.New(err.String())
	}
}

// bindError is goError for a call that puts a gate in front of an endpoint.
func bindError(err tcpip.Error) error {
	if _, hidden := err.(*tcpip.ErrNotSupported); hidden {
		return fmt.Errorf("%w: the stack's UDP protocol hides the endpoints that it registers, so no filter can be put before them", ErrNoFilters)
	}
	return goError(err)
}
