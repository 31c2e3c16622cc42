package mldproto

import (
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// addresses follows the NIC's unicast addresses. Netstack joins their
// solicited-node groups past our JoinGroup, and on a promiscuous NIC it takes
// every address for its own, so it cannot simply be asked.
type addresses struct {
	unicast map[addr.Addr]struct{} // tentative ones too
	usable  []addr.Addr            // link-local and past DAD, oldest first
}

// sourceLocked returns the address that messages leave from: a link-local one,
// or :: while there is none (RFC 3590 §4).
func (e *endpoint) sourceLocked() addr.Addr {
	if len(e.usable) == 0 {
		return addr.Unspecified
	}
	return e.usable[0]
}

func (e *endpoint) setUsableLocked(now sched.Time, usable []addr.Addr) {
	was := e.sourceLocked()
	e.usable = usable
	if e.sourceLocked() == was {
		return
	}
	e.emitLocked(Event{Kind: EventAddress, Address: exportOptional(e.sourceLocked())})
	e.restartRouterLocked(now)
	if len(usable) > 0 {
		e.forgetFailureLocked()
		e.listener.Announce(now) // Routers ignored what came from ::.
	}
}

// addAddressLocked reports whether a is new.
func (e *endpoint) addAddressLocked(now sched.Time, a tcpip.Address) bool {
	if !header.IsV6UnicastAddress(a) {
		return false
	}
	if _, known := e.unicast[a.As16()]; known {
		return false
	}
	e.unicast[a.As16()] = struct{}{}
	e.ownLocked(now, header.SolicitedNodeAddr(a).As16(), true)
	return true
}

func (e *endpoint) removeAddressLocked(now sched.Time, a tcpip.Address) {
	if _, known := e.unicast[a.As16()]; known {
		delete(e.unicast, a.As16())
		e.ownLocked(now, header.SolicitedNodeAddr(a).As16(), false)
		e.setUsableLocked(now, slices.DeleteFunc(slices.Clone(e.usable), func(u addr.Addr) bool { return u == a.As16() }))
	}
}

func (e *endpoint) dadResultLocked(now sched.Time, a tcpip.Address, result stack.DADResult) {
	switch result.(type) {
	case *stack.DADSucceeded:
		if u := addr.Addr(a.As16()); u.IsLinkLocal() && !slices.Contains(e.usable, u) {
			e.setUsableLocked(now, append(e.usable, u))
		}
	case *stack.DADDupAddrDetected:
		e.removeAddressLocked(now, a)
	}
}

// hasLinkLocalLocked counts tentative addresses too.
func (e *endpoint) hasLinkLocalLocked() bool {
	for a := range e.unicast {
		if a.IsLinkLocal() {
			return true
		}
	}
	return false
}

// AddAndAcquirePermanentAddress implements stack.AddressableEndpoint.
func (e *endpoint) AddAndAcquirePermanentAddress(a tcpip.AddressWithPrefix, properties stack.AddressProperties) (ep stack.AddressEndpoint, err tcpip.Error) {
	e.reconfigure(func() {
		// First, so that the group's Report can go ahead of the DAD probe.
		var added bool
		e.update(func(now sched.Time) { added = e.addAddressLocked(now, a.Address) })
		if ep, err = e.innerEndpoint.AddAndAcquirePermanentAddress(a, properties); err != nil && added {
			e.update(func(now sched.Time) { e.removeAddressLocked(now, a.Address) })
		}
	})
	return ep, err
}

// RemovePermanentAddress implements stack.AddressableEndpoint.
func (e *endpoint) RemovePermanentAddress(a tcpip.Address) (err tcpip.Error) {
	e.reconfigure(func() {
		if err = e.innerEndpoint.RemovePermanentAddress(a); err == nil && header.IsV6UnicastAddress(a) {
			e.update(func(now sched.Time) { e.removeAddressLocked(now, a) })
		}
	})
	return err
}

// SetForwarding implements stack.ForwardingNetworkEndpoint. A NIC that forwards
// is in the all-routers groups.
func (e *endpoint) SetForwarding(on bool) (was bool) {
	e.reconfigure(func() {
		if was = e.innerEndpoint.SetForwarding(on); was == on {
			return
		}
		e.update(func(now sched.Time) {
			e.ownLocked(now, header.IPv6AllRoutersInterfaceLocalMulticastAddress.As16(), on)
			e.ownLocked(now, header.IPv6AllRoutersLinkLocalMulticastAddress.As16(), on)
			e.ownLocked(now, header.IPv6AllRoutersSiteLocalMulticastAddress.As16(), on)
		})
	})
	return was
}
