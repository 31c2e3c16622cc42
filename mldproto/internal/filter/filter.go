// Package filter combines the source filters of sockets into the listening
// state of one interface (RFC 3810 §3 and §4), and applies the rules of the
// socket API (RFC 3678). It knows nothing of messages, time or locks.
package filter

import (
	"errors"
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Mode is a filter mode.
type Mode uint8

// The two filter modes.
const (
	Include Mode = iota
	Exclude
)

// Filter is a mode and a sorted list of distinct sources. The zero value,
// INCLUDE{}, stands for not listening.
type Filter struct {
	Mode    Mode
	Sources []addr.Addr
}

// New returns the filter of mode and sources, which it sorts in place.
func New(mode Mode, sources []addr.Addr) Filter {
	addr.Sort(sources)
	return Filter{mode, slices.Compact(sources)}
}

// Listens reports whether f is anything but INCLUDE{}.
func (f Filter) Listens() bool { return f.Mode == Exclude || len(f.Sources) > 0 }

// Admits reports whether f lets datagrams from source through.
func (f Filter) Admits(source addr.Addr) bool {
	_, listed := f.search(source)
	return listed == (f.Mode == Include)
}

func (f Filter) search(source addr.Addr) (int, bool) {
	return slices.BinarySearchFunc(f.Sources, source, addr.Compare)
}

// The reasons for which a call is refused. A refused call changes nothing.
var (
	ErrAlreadyJoined   = errors.New("the group is already joined")
	ErrNotJoined       = errors.New("the group is not joined")
	ErrDuplicateSource = errors.New("the source is already in the filter")
	ErrNoSuchSource    = errors.New("the source is not in the filter")
	ErrWrongMode       = errors.New("the call does not suit the filter's mode")
	ErrLimit           = errors.New("over a limit")
)
