package model

import (
	"net/netip"

	"github.com/tapmld/tapmld/mldproto"
)

// call names a method that changes a socket's filter.
type call string

const (
	joinGroup     call = "JoinGroup"
	leaveGroup    call = "LeaveGroup"
	joinSource    call = "JoinSourceSpecificGroup"
	leaveSource   call = "LeaveSourceSpecificGroup"
	blockSource   call = "ExcludeSourceSpecificGroup"
	unblockSource call = "IncludeSourceSpecificGroup"
	setFilter     call = "SetFilter"
)

// request is a call with its arguments, apart from the NIC.
type request struct {
	call   call
	group  netip.Addr
	source netip.Addr // of the calls that take one
	filter filter     // of setFilter
}

// named returns the sources that r passes.
func (r request) named() set {
	switch r.call {
	case joinGroup, leaveGroup:
		return nil
	case setFilter:
		return r.filter.sources
	default:
		return setOf(r.source)
	}
}

func (r request) hasBadAddress() bool {
	bad := r.named().where(func(a netip.Addr) bool { return a.IsMulticast() || !a.Is6() })
	return len(bad) > 0 || !r.group.Is6() || !r.group.IsMulticast()
}

// apply returns what r makes of a socket's filter (RFC 3810 §4.1), or the error
// that it fails with (RFC 3678 §4.1.3).
func (r request) apply(f filter) (filter, error) {
	switch r.call {
	case setFilter:
		return r.filter, nil
	case joinGroup:
		if f.listening() {
			return f, mldproto.ErrAlreadyJoined
		}
		return anySource, nil
	}

	adds := r.call == joinSource || r.call == blockSource
	needsExclude := r.call == blockSource || r.call == unblockSource
	switch {
	case !f.listening() && r.call != joinSource:
		return f, mldproto.ErrNotJoined
	case r.call == leaveGroup:
		return filter{}, nil
	case f.exclude != needsExclude:
		return f, mldproto.ErrWrongMode
	case adds && f.sources[r.source]:
		return f, mldproto.ErrDuplicateSource
	case adds:
		return filter{f.exclude, f.sources.plus(r.named())}, nil
	case !f.sources[r.source]:
		return f, mldproto.ErrNoSuchSource
	default:
		return filter{f.exclude, f.sources.minus(r.named())}, nil
	}
}
