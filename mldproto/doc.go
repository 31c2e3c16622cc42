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
// # Concurrency
//
// Everything here is safe for concurrent use. A call that changes a filter
// returns without touching the link: messages leave from a timer on the
// stack's clock, with no lock held, so a link may block or deliver straight
// into another stack. Closing a Conn, disabling or removing a NIC and closing
// the stack wait for their leaves to go out. They give up after five seconds, or
// after one in which the link takes nothing, and a write that is blocked then
// outlives the call. So keep reading a link until its stack is closed.
//
// Netstack holds its own lock while it runs an NDPDispatcher, so do not call
// this package from one.
package mldproto
