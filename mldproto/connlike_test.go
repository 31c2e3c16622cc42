package mldproto_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func at(name string, port uint16) netip.AddrPort {
	name, zone, _ := strings.Cut(name, "%")
	return netip.AddrPortFrom(ip(name).WithZone(zone), port)
}

func (h *host) open(options mldproto.UDPOptions) *mldproto.Conn {
	h.Helper()
	c, err := mldproto.OpenUDP(h.stack, options)
	mldtest.Must(h, err)
	return c
}

func TestAConnHasTheUDPMethodsOfPackageNet(t *testing.T) {
	ours, theirs := reflect.ValueOf(new(mldproto.Conn)), reflect.ValueOf(new(net.UDPConn))
	for i := range theirs.NumMethod() {
		name := theirs.Type().Method(i).Name
		if name == "File" || name == "SyscallConn" { // There is no descriptor.
			continue
		}
		if m := ours.MethodByName(name); !m.IsValid() || m.Type() != theirs.Method(i).Type() {
			t.Errorf("%s is missing, or differs", name)
		}
	}
}

func TestBindingToAnAddressAGroupOrANIC(t *testing.T) {
	for local, want := range map[string]string{"::": "G H unicast 2", "G": "G 2", ourLinkLocal: "unicast", "::%2": "2", "G%1": "G"} {
		h := newHost(t, setup{})
		second, c := h.addNIC(2, ourMAC), h.open(mldproto.UDPOptions{Local: at(local, port)})
		mldtest.Must(t, errors.Join(c.JoinGroup(nic, ip("G")), c.JoinGroup(nic, ip("H")), c.JoinGroup(2, ip("G"))))
		h.inject(datagram("a", "G", []byte("G")))
		h.inject(datagram("a", "H", []byte("H")))
		h.inject(datagram("a", ourLinkLocal, []byte("unicast")))
		second.inject(datagram("a", "G", []byte("2")))
		mldtest.Equal(t, "bound to "+local, received(c), want)
		mldtest.Equal(t, "address", c.LocalAddr().String(), at(local, port).String())
	}

	h := newHost(t, setup{})
	for options, want := range map[mldproto.UDPOptions]error{
		{Local: at("f", port)}:         syscall.EADDRNOTAVAIL,
		{Local: at("::%eth9", port)}:   mldproto.ErrUnknownNIC,
		{Local: at("192.0.2.1", port)}: mldproto.ErrBadAddress,
		{Remote: at("192.0.2.1", 9)}:   mldproto.ErrBadAddress,
	} {
		_, err := mldproto.OpenUDP(h.stack, options)
		wantError(t, fmt.Sprint(options), err, want)
	}
	mldtest.Equal(t, "endpoints left", len(h.stack.RegisteredEndpoints()), 0)
}

func TestAnExclusiveBindSharesNothing(t *testing.T) {
	for _, firstIsExclusive := range []bool{false, true} {
		h := newHost(t, setup{})
		first := h.open(mldproto.UDPOptions{Local: at("::", port), Exclusive: firstIsExclusive})
		second := mldproto.UDPOptions{Local: at("::", port), Exclusive: !firstIsExclusive}
		_, err := mldproto.OpenUDP(h.stack, second)
		wantError(t, "the second bind", err, syscall.EADDRINUSE)
		mldtest.Must(t, first.Close())
		h.open(second)
	}
}

func TestAConnectedConnIsANetConn(t *testing.T) {
	h := newHost(t, setup{})
	h.addAddress(nic, "f")
	h.wait(time.Minute)
	c := h.open(mldproto.UDPOptions{Local: at("::", port), Remote: at("b", 4000)})
	mldtest.Equal(t, "addresses", fmt.Sprint(c.LocalAddr(), c.RemoteAddr()), "[2001:db8::f]:5001 [2001:db8::b]:4000")
	h.flood("f")
	h.take()
	b := make([]byte, 9)
	n, err := c.Read(b)
	mldtest.Must(t, err)
	mldtest.Equal(t, "datagrams", string(b[:n])+received(c), "b")

	_, err = c.WriteToUDPAddrPort(b, at("a", 9))
	wantError(t, "another destination", err, net.ErrWriteToConnected)
	_, err = c.Write([]byte("x"))
	mldtest.Must(t, err)
	sent := h.take()[0].packet
	mldtest.Equal(t, "destination", header.IPv6(sent).DestinationAddress().String(), "2001:db8::b")
	h.inject(icmpPacket("b", "f", append([]byte{1, 4, 7: 0}, sent...)))
	_, err = c.Read(b)
	wantError(t, "a closed port", err, syscall.ECONNREFUSED)

	unconnected := h.listen()
	_, err = unconnected.Write(b)
	wantError(t, "no destination", err, syscall.EDESTADDRREQ)
	mldtest.Equal(t, "its remote address", unconnected.RemoteAddr(), nil)
}

func TestEachDatagramChoosesItsNICSourceAndHopLimit(t *testing.T) {
	h := newHost(t, setup{})
	second := h.addNIC(2, ourMAC)
	h.addAddress(2, "a")
	h.addAddress(2, "b")
	h.wait(time.Minute)
	second.take()
	c := h.open(mldproto.UDPOptions{Remote: at("G", port)})
	for info, want := range map[mldproto.WriteInfo]string{
		{}:                                      "1 fe80::5 1",
		{NIC: 2, Source: ip("a")}:               "2 2001:db8::a 1",
		{NIC: 2, Source: ip("b"), HopLimit: 64}: "2 2001:db8::b 64",
	} {
		_, err := c.WriteWithInfo(nil, netip.AddrPort{}, info)
		mldtest.Must(t, err)
		var got []string
		for i, l := range []*link{h.link, second} {
			for _, w := range l.take() {
				got = append(got, fmt.Sprint(i+1, header.IPv6(w.packet).SourceAddress(), header.IPv6(w.packet).HopLimit()))
			}
		}
		mldtest.Equal(t, "NIC, source and hop limit", got, []string{want})
	}
	for info, want := range map[mldproto.WriteInfo]error{
		{NIC: 9}: mldproto.ErrUnknownNIC, {Source: ip("G")}: mldproto.ErrBadAddress, {NIC: nic, Source: ip("a")}: syscall.EADDRNOTAVAIL,
	} {
		_, err := c.WriteWithInfo(nil, netip.AddrPort{}, info)
		wantError(t, fmt.Sprint(info), err, want)
	}
	_, _, err := c.WriteMsgUDP(nil, []byte{1}, nil)
	wantError(t, "a control message", err, errors.ErrUnsupported)
}

func TestAReaderLearnsTheHopLimitAndTruncation(t *testing.T) {
	h := newHost(t, setup{})
	c, b := h.given("G", "EX"), make([]byte, 4)
	for payload, truncated := range map[string]bool{"": false, "fits": false, "longer": true} {
		for range 2 {
			h.inject(patch(datagram("fe80::1", "G", []byte(payload)), 7, 42))
		}
		_, info, err := c.ReadWithInfo(b)
		mldtest.Must(t, err)
		d := mldproto.Datagram{Source: at("fe80::1", 4000), Destination: ip("G"), NIC: nic}
		mldtest.Equal(t, "info", info, mldproto.ReadInfo{Datagram: d, HopLimit: 42, Truncated: truncated})
		_, _, flags, from, err := c.ReadMsgUDP(b, nil)
		mldtest.Must(t, err)
		mldtest.Equal(t, "sender and MSG_TRUNC", fmt.Sprint(from, flags == 0x20), fmt.Sprint("[fe80::1%1]:4000 ", truncated))
	}
}
