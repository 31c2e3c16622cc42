package mldproto

import (
	"errors"
	"net"

	"github.com/tapmld/tapmld/mldproto/internal/filter"
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
)

// Errors to test for with [errors.Is]. A call that fails changes nothing.
//
// The error of a call on a filter also wraps the [syscall.Errno] that Linux gives
// for the same socket option, which [errors.As] finds.
var (
	// ErrAlreadyJoined comes from JoinGroup when the socket has a filter for the
	// group, of either mode.
	ErrAlreadyJoined = filter.ErrAlreadyJoined

	// ErrNotJoined comes from a call that edits or drops a filter that the socket
	// does not have.
	ErrNotJoined = filter.ErrNotJoined

	// ErrDuplicateSource comes from adding a source that the filter lists.
	ErrDuplicateSource = filter.ErrDuplicateSource

	// ErrNoSuchSource comes from removing a source that the filter does not list.
	ErrNoSuchSource = filter.ErrNoSuchSource

	// ErrWrongMode comes from a source-specific call on an any-source join or the
	// reverse, and from EXCLUDE mode where [Options.StrictSSM] forbids it.
	ErrWrongMode = filter.ErrWrongMode

	// ErrLimit comes from a call that would pass one of the [Limits]. The error's
	// text names it.
	ErrLimit = filter.ErrLimit

	// ErrBadAddress comes from a group that is not IPv6 multicast, or a source that
	// is not IPv6 unicast.
	ErrBadAddress = errors.New("bad address")

	// ErrUnknownNIC comes from a NIC that the stack does not have, or no longer has.
	ErrUnknownNIC = netstack.ErrUnknownNIC

	// ErrClosed comes from a closed socket or stack. It is [net.ErrClosed].
	ErrClosed = net.ErrClosed

	// ErrNotInstalled comes from a stack that was not made with [NewProtocol].
	ErrNotInstalled = netstack.ErrNotInstalled

	// ErrNoFilters comes from an endpoint that has no source filters, or cannot be
	// given any.
	ErrNoFilters = errors.New("no IPv6 UDP endpoint with source filters")

	// ErrRouterRunning comes from starting a second router on one NIC.
	ErrRouterRunning = node.ErrRouterRunning
)
