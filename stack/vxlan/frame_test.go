package vxlan_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// Places in a datagram.
const (
	atDestinationMAC = 8
	atSourceMAC      = 14
	atEtherType      = 20
	atIP             = 22
	atPayload        = atIP + header.IPv6MinimumSize
)

const peerMAC = "\x02\x00\x00\x00\x00\x07"

// packet returns a datagram of VNI 1 that holds an IPv6 packet.
func packet(from, to netip.Addr, next byte, payload []byte) []byte {
	b := slices.Concat([]byte{8, 0, 0, 0, 0, 0, 1, 0, 0x33, 0x33}, to.AsSlice()[12:], []byte(peerMAC), []byte{0x86, 0xdd, 0x60, 0, 0, 0})
	return slices.Concat(binary.BigEndian.AppendUint16(b, uint16(len(payload))), []byte{next, 8}, from.AsSlice(), to.AsSlice(), payload)
}

// data is a packet that a hub forwards but no socket reads.
func data(from netip.Addr) []byte { return packet(from, groupA, 253, []byte("data")) }

func icmp(from, to netip.Addr, message header.ICMPv6) []byte {
	message.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{
		Header: message, Src: tcpip.AddrFrom16(from.As16()), Dst: tcpip.AddrFrom16(to.As16()),
	}))
	routerAlert := []byte{58, 0, 5, 2, 0, 0, 1, 0}
	return edit(packet(from, to, 0, append(routerAlert, message...)), atIP+7, 1)
}

// report is a join of the source, or with the record type 6 a leave.
func report(record byte, group netip.Addr) []byte {
	return icmp(ip("fe80::7"), ip("ff02::16"), slices.Concat([]byte{143, 0, 0, 0, 0, 0, 0, 1, record, 0, 0, 1}, group.AsSlice(), source.AsSlice()))
}

func join() []byte { return report(5, groupA) }

// query is of MLDv1, unless more holds the fields that MLDv2 adds.
func query(from string, group netip.Addr, more ...byte) []byte {
	return icmp(ip(from), ip("ff02::1"), slices.Concat([]byte{130, 0, 0, 0, 0, 1, 0, 0}, group.AsSlice(), more))
}

func generalQuery(from string, seconds byte) []byte { return query(from, ip("::"), 2, seconds, 0, 0) }

func edit(b []byte, at int, with ...byte) []byte {
	copy(b[at:], with)
	return b
}

var refusals = map[string]struct {
	datagram []byte
	want     vxlan.Counters
}{
	"empty":               {nil, vxlan.Counters{Malformed: 1}},
	"half a frame header": {join()[:atSourceMAC], vxlan.Counters{Malformed: 1}},
	"no I flag":           {edit(join(), 0, 0xf7), vxlan.Counters{Malformed: 1}},
	"a group as source":   {edit(join(), atSourceMAC, 3), vxlan.Counters{Malformed: 1}},
	"a zero source":       {edit(join(), atSourceMAC, 0, 0, 0, 0, 0, 0), vxlan.Counters{Malformed: 1}},
	"half an IPv6 header": {join()[:atIP+20], vxlan.Counters{Malformed: 1}},
	"a short payload":     {data(source)[:atPayload+3], vxlan.Counters{Malformed: 1}},
	"IP version 4":        {edit(join(), atIP, 0x40), vxlan.Counters{Malformed: 1}},
	"a damaged Report":    {edit(join(), atPayload+30, 0xff), vxlan.Counters{Malformed: 1}},
	"overlong options":    {edit(join(), atPayload+1, 0xff), vxlan.Counters{Malformed: 1}},
	"another VNI":         {edit(join(), 4, 1, 2, 3), vxlan.Counters{OtherVNI: 1, LastVNI: 0x010203}},
	"ARP":                 {edit(join(), atEtherType, 8, 6), vxlan.Counters{Ignored: 1}},
	"a VLAN tag":          {slices.Insert(join(), atEtherType, 0x81, 0, 0, 5), vxlan.Counters{Ignored: 1}},
	"another station's":   {edit(join(), atDestinationMAC, 4), vxlan.Counters{Ignored: 1}},
}

func TestABadDatagramIsCountedAndMakesNoPeer(t *testing.T) {
	t.Parallel()
	for name, c := range refusals {
		t.Run(name, func(t *testing.T) {
			v := &vpn{t: t}
			h := v.hub(vxlan.HubOptions{})
			v.listen("10.0.0.2").tellHub(c.datagram)
			await(t, "a count", func() bool { return h.Counters() != vxlan.Counters{} })
			if h.Counters() != c.want || len(h.gateway.Links()) != 0 {
				t.Errorf("counters %+v and peers %v", h.Counters(), h.Peers())
			}
		})
	}
}

func TestReservedBitsAndPaddingAreIgnored(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{})
	v.listen("10.0.0.2").tellHub(append(edit(join(), 0, 0xff, 0xff, 0xff, 0xff, 0, 0, 1, 0xff), "padding"...))
	await(t, "the join", func() bool { return h.wants("10.0.0.2", groupA) })
}

func TestWhatALinkSends(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	hubConn := v.listen("10.0.0.1")
	link := must(vxlan.NewLink(v.listen("10.0.0.2"), hubAt, vxlan.Options{VNI: 0xabcdef}))
	host := must(stack.New(link, stack.Options{Addresses: []netip.Prefix{netip.PrefixFrom(source, 64)}, SkipDAD: true}))
	defer host.Close()
	must(must(host.ListenUDP(0)).WriteToUDPAddrPort([]byte("text"), netip.AddrPortFrom(ip("ff3e::102:304"), dataPort)))

	got := hubConn.next(func(b []byte) bool { return bytes.HasSuffix(b, []byte("text")) })
	want := "\x08\x00\x00\x00\xab\xcd\xef\x00" + "\x33\x33\x01\x02\x03\x04" + string(link.LinkAddress()) + "\x86\xdd"
	if string(got[:atIP]) != want || len(got) != atPayload+header.UDPMinimumSize+len("text") {
		t.Errorf("sent %x", got)
	}

	link.Handle(hubAt.Addr(), got)
	if link.Counters().Ignored != 1 {
		t.Errorf("its own frame came back, and the link counts %+v", link.Counters())
	}
}

func TestUnicastIsAnsweredToTheMACThatAsked(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	v.hub(vxlan.HubOptions{})
	c := v.listen("10.0.0.2")
	c.tellHub(icmp(ip("fe80::7"), ip("fe80::1"), []byte{128, 0, 0, 0, 0, 1, 0, 1}))
	reply := c.next(func(b []byte) bool { return b[atPayload] == byte(header.ICMPv6EchoReply) })
	if to := reply[atDestinationMAC:atSourceMAC]; string(to) != peerMAC {
		t.Errorf("the reply went to %x", to)
	}
}

// FuzzDecapsulate gives a datagram to a hub and to a peer's link. It must be counted
// once, and make a peer only if it is IPv6 in the right segment.
func FuzzDecapsulate(f *testing.F) {
	for _, c := range refusals {
		f.Add(c.datagram)
	}
	for _, seed := range [][]byte{join(), data(source), generalQuery("fe80::", 1), query("fe80::1", groupA)} {
		f.Add(seed)
	}
	v := &vpn{t: f}
	h := v.hub(vxlan.HubOptions{})
	link := (&vpn{t: f}).peer("10.0.0.2").link
	arrivals := func(c vxlan.Counters) uint64 { return c.Received + c.Malformed + c.OtherVNI + c.Ignored }

	f.Fuzz(func(t *testing.T, b []byte) {
		hubBefore, linkBefore := h.Counters(), link.Counters()
		h.Handle(ip("10.0.0.2"), b)
		link.Handle(hubAt.Addr(), b)
		if arrivals(h.Counters()) != arrivals(hubBefore)+1 || arrivals(link.Counters()) != arrivals(linkBefore)+1 {
			t.Errorf("the hub counts %+v, and the link %+v", h.Counters(), link.Counters())
		}
		if received := h.Counters().Received - hubBefore.Received; len(h.Peers()) != int(received) {
			t.Errorf("%d received, but the peers are %v", received, h.Peers())
		}
		for _, p := range h.Peers() {
			p.Link.Remove()
			if len(b) < atPayload || b[0]&8 == 0 || string(b[4:7]) != "\x00\x00\x01" || string(b[atEtherType:atIP]) != "\x86\xdd" ||
				b[atIP]>>4 != 6 || len(b) < atPayload+int(binary.BigEndian.Uint16(b[atIP+4:])) {
				t.Error("the datagram made a peer")
			}
		}
	})
}
