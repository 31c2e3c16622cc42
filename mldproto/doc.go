// Package mldproto gives a gVisor netstack MLDv2, with MLDv1 compatibility:
// source filters for its sockets, and the router side for its gateways. It
// knows nothing of devices or of the operating system.
//
// To adopt it, put [NewProtocol] where ipv6.NewProtocol was. Joins made through
// netstack keep working. Unlike ipv6.NewProtocol, it sends MLD: every NIC but a
// loopback reports its groups, unasked.
//
//   - [ListenUDP] opens a socket that filters by source.
//   - [NewUDPProtocol], put where udp.NewProtocol was, gives such filters to every
//     other UDP socket of the stack too.
//   - [NewHandle] has the same filter calls with no port, for a gateway that
//     listens on behalf of others.
//   - [InterfaceOf] leads to one NIC's state, counters and events, and to
//     [Interface.StartRouter].
//   - [StartProxy] forwards between NICs what their links want.
//
// # Filters
//
// A filter belongs to one NIC. NIC 0 stands for the NIC on which the socket has the group,
// or else the one that the routes choose. Each error of a filter call also wraps the errno
// that Linux gives, which errors.As finds.
//
// A filter may be set before its socket is bound. While a socket that has filters is inside
// Bind, Connect or Disconnect, a datagram for it is dropped, so that none slips in unfiltered.
//
// A [Conn] filters under any other wrapper of UDP too, because it keeps its own queue. If
// that wrapper hides the endpoint that it registers, [ListenUDP] fails with [ErrNoFilters].
//
// # Concurrency
//
// Everything here is safe for concurrent use. A call that changes a filter
// returns without touching the link: messages leave from a timer on the
// stack's clock, with no lock held, so a link may block or deliver straight
// into another stack. Closing a Conn, disabling or removing a NIC and closing
// the stack wait for their leaves to go out. They give up after five seconds, or
// after one in which the link takes nothing, and a write that is blocked then
// outlives the call. So keep reading a link until its stack is closed. Closing a plain
// endpoint does not wait.
//
// A failed write is tried again, at least once a second. After an outage of over a second,
// every group is reported again.
//
// Stack.RemoveNIC holds the whole stack still while it waits, so if the link may be slow,
// call DisableNIC first. Netstack's link/pipe can panic if one end sends while the other is
// removed: Close both stacks, then Wait. Netstack can deadlock if an fdbased link is removed
// while packets arrive, which package stack avoids.
//
// Netstack holds its own lock while it runs an NDPDispatcher, so do not call
// this package from one.
package mldproto
