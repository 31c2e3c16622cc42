package node

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// addresses is the node's unicast addresses. The zero value has none.
type addresses struct {
	all    addr.Map[struct{}] // tentative ones too
	usable []addr.Addr        // link-local and past DAD, oldest first
}

// source returns the address that messages leave from: a link-local one, or ::
// while there is none (RFC 3590 §4).
func (own *addresses) source() addr.Addr {
	if len(own.usable) == 0 {
		return addr.Unspecified
	}
	return own.usable[0]
}

func (own *addresses) has(a addr.Addr) bool { return own.all.Get(a) != nil }

// hasLinkLocal counts tentative addresses too.
func (own *addresses) hasLinkLocal() bool {
	for a := range own.all.All() {
		if a.IsLinkLocal() {
			return true
		}
	}
	return false
}

// add reports whether a is new.
func (own *addresses) add(a addr.Addr) bool {
	_, added := own.all.Put(a)
	return added
}

func (own *addresses) confirm(a addr.Addr) {
	if a.IsLinkLocal() && !slices.Contains(own.usable, a) {
		own.usable = append(own.usable, a)
	}
}

func (own *addresses) remove(a addr.Addr) {
	own.all.Delete(a)
	own.usable = slices.DeleteFunc(own.usable, func(u addr.Addr) bool { return u == a })
}

func (own *addresses) doubtAll() { own.usable = nil }
