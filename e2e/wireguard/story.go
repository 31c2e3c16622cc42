package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

const (
	port        = 5001
	burst       = 20
	payloadSize = 1316
	patience    = 20 * time.Second
)

var one, two = netip.MustParseAddr("ff3e::1"), netip.MustParseAddr("ff3e::2")

type peer struct {
	address netip.Addr // in the VPN
	host    *stack.Host
	socket  *mldproto.Conn
}

type story struct {
	w       io.Writer
	hub     *vxlan.Hub
	viewers []peer
}

func tell(w io.Writer, hub *vxlan.Hub, studio peer, viewers []peer) error {
	s, a, b, c := story{w, hub, viewers}, viewers[0], viewers[1], viewers[2]
	fmt.Fprintf(w, "%v joins %v, %v joins %v, and %v joins both.\n", a.address, one, b.address, two, c.address)
	err := errors.Join(
		studio.socket.SetMulticastHopLimit(8), // The default of 1 would not pass the hub.
		a.socket.JoinSourceSpecificGroup(stack.NIC, one, source),
		b.socket.JoinSourceSpecificGroup(stack.NIC, two, source),
		c.socket.JoinSourceSpecificGroup(stack.NIC, one, source),
		c.socket.JoinSourceSpecificGroup(stack.NIC, two, source),
		s.send(studio, one, a, c),
		s.send(studio, two, b, c),
	)
	if err != nil {
		return err
	}

	fmt.Fprintf(w, "%v leaves %v.\n", a.address, one)
	if err := errors.Join(a.socket.LeaveGroup(stack.NIC, one), s.send(studio, one, c)); err != nil {
		return err
	}

	fmt.Fprintf(w, "All three join %v, which the hub reflects.\n", mDNS)
	for _, p := range viewers {
		if err := errors.Join(p.socket.JoinGroup(stack.NIC, mDNS), p.socket.SetMulticastLoopback(false)); err != nil {
			return err
		}
	}
	if err := s.send(a, mDNS, b, c); err != nil {
		return err
	}

	fmt.Fprintf(w, "%v shuts down.\n", c.address)
	c.host.Close()
	return s.send(studio, two, b)
}

// send sends a burst once the hub knows who wants the group, and counts what the hub
// passes on and what the peers read. It fails unless just those peers get it all.
func (s story) send(from peer, group netip.Addr, to ...peer) (err error) {
	others := slices.DeleteFunc(slices.Clone(s.viewers), func(p peer) bool { return p == from })
	links, before := map[peer]*stack.GatewayLink{}, map[peer]uint64{}
	for _, p := range others {
		if links[p], err = s.await(p, group, slices.Contains(to, p)); err != nil {
			return err
		}
		before[p] = forwarded(links[p])
	}

	// Each datagram is read before the next is sent, so no socket's buffer overflows.
	read, payload := map[peer]int{}, make([]byte, payloadSize+1)
	for range burst {
		if _, err := from.socket.WriteToUDPAddrPort(payload[:payloadSize], netip.AddrPortFrom(group, port)); err != nil {
			return err
		}
		for _, p := range to {
			_ = p.socket.SetReadDeadline(time.Now().Add(patience)) // Read tells of a closed socket.
			n, err := p.socket.Read(payload)
			if err != nil {
				return fmt.Errorf("%v waits for %v: %w", p.address, group, err)
			}
			read[p] += n
		}
	}

	fmt.Fprintf(s.w, "  %v sends %d datagrams of %d bytes to %v:\n", from.address, burst, payloadSize, group)
	for _, p := range others {
		sent := int(forwarded(links[p]) - before[p])
		fmt.Fprintf(s.w, "    %v is sent %2d, and reads %5d bytes\n", p.address, sent, read[p])
		if sent*payloadSize != read[p] {
			err = fmt.Errorf("%v did not read just what it was sent", p.address)
		}
	}
	return err
}

// await returns a peer's link once the hub agrees on whether it wants a group.
func (s story) await(p peer, group netip.Addr, wants bool) (*stack.GatewayLink, error) {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		for _, known := range s.hub.Peers() {
			if known.Addr == p.address && known.Link.Router().Wants(source, group) == wants {
				return known.Link, nil
			}
		}
	}
	return nil, fmt.Errorf("the hub did not hear what %v wants of %v", p.address, group)
}

// forwarded returns how many packets a link has been sent, once its queue is empty.
func forwarded(link *stack.GatewayLink) uint64 {
	for ; ; time.Sleep(time.Millisecond) {
		if c := link.Counters(); c.Queued == 0 {
			return c.Forwarded
		}
	}
}
