package multicast

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/link/loopback"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto"
)

// The answers to options are compared with the kernel's in e2e/sandbox.

// newStack has a loopback as NIC 1, a link with no IPv6 as 2, and links with it as 3 and 4.
func newStack(t *testing.T) *stack.Stack {
	t.Helper()
	s := stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{NewIPv6},
		TransportProtocols: []stack.TransportProtocolFactory{NewUDP},
		Clock:              faketime.NewManualClock(),
	})
	t.Cleanup(s.Destroy)
	for i, link := range []stack.LinkEndpoint{loopback.New(), channel.New(64, 1500, ""), channel.New(64, 1500, ""), channel.New(64, 1500, "")} {
		id := tcpip.NICID(i + 1)
		err := s.CreateNIC(id, link)
		if err == nil && id != 2 {
			local := tcpip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(id)}).WithPrefix()
			err = s.AddProtocolAddress(id, tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: local}, stack.AddressProperties{})
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func TestGroupsAreRoutedToEachLinkWithIPv6InOrder(t *testing.T) {
	var got []string
	for _, route := range Routes(newStack(t)) {
		got = append(got, route.String())
	}
	if want := []string{"ff00::/8 nic 3", "ff00::/8 nic 4"}; !slices.Equal(got, want) {
		t.Errorf("the routes are %q, want %q", got, want)
	}
}

// call is one step of a fuzzer's script: the option, the length, and the value.
func call(option int, value ...[]byte) []byte {
	whole := slices.Concat(value...)
	return append(binary.BigEndian.AppendUint16([]byte{byte(option)}, uint16(len(whole))), whole...)
}

func storage(address string) []byte {
	return slices.Concat(binary.NativeEndian.AppendUint16(nil, unix.AF_INET6), make([]byte, 6), netip.MustParseAddr(address).AsSlice(), make([]byte, 104))
}

func addSeeds(f *testing.F) {
	a, b := storage("2001:db8::a"), storage("2001:db8::b")
	for _, nic := range []int{0, 3, 4} {
		group := slices.Concat(appendInt(appendInt(nil, nic), 0), storage("ff3e::1234"))
		filter := func(mode, count int) []byte {
			return call(unix.MCAST_MSFILTER, group, appendInt(appendInt(nil, mode), count), a, b, a)
		}
		f.Add(slices.Concat(call(unix.MCAST_JOIN_GROUP, group), call(unix.MCAST_BLOCK_SOURCE, group, a), call(unix.MCAST_BLOCK_SOURCE, group, a),
			call(unix.MCAST_UNBLOCK_SOURCE, group, a), filter(unix.MCAST_INCLUDE, 3), filter(unix.MCAST_EXCLUDE, -1), filter(unix.MCAST_EXCLUDE, 4),
			filter(unix.MCAST_EXCLUDE, 1), call(unix.MCAST_LEAVE_GROUP, group), call(unix.MCAST_JOIN_GROUP, group[:groupRequestSize-1])))
		f.Add(slices.Concat(call(unix.MCAST_JOIN_SOURCE_GROUP, group, a), call(unix.MCAST_JOIN_SOURCE_GROUP, group, b), call(unix.MCAST_JOIN_GROUP, group),
			call(unix.MCAST_LEAVE_SOURCE_GROUP, group, a), call(unix.MCAST_LEAVE_SOURCE_GROUP, group, b), call(unix.MCAST_JOIN_GROUP, group),
			filter(unix.MCAST_INCLUDE, 0)))
		mreq := appendInt(netip.MustParseAddr("ff05::7").AsSlice(), nic)
		f.Add(slices.Concat(call(unix.MCAST_JOIN_GROUP, group), call(unix.IPV6_ADD_MEMBERSHIP, mreq), call(unix.IPV6_DROP_MEMBERSHIP, mreq), call(unix.IPV6_ADD_MEMBERSHIP, mreq),
			call(unix.IPV6_MULTICAST_ALL, appendInt(nil, 0)), call(unix.IPV6_MULTICAST_HOPS, appendInt(nil, 256)), call(unix.IPV6_MULTICAST_LOOP, []byte{1}),
			call(unix.IPV6_MULTICAST_IF, appendInt(nil, nic)), call(unix.IPV6_PKTINFO, mreq)))
	}
}

// FuzzOptions plays any options with any values on a socket, as sets and as gets.
// Nothing may panic, each error must be a bare errno, an answer is bounded, and the
// socket's entries must be just what its filters hold.
func FuzzOptions(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, script []byte) {
		s := newStack(t)
		s.SetRouteTable(Routes(s))
		endpoint, err := s.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
		if err != nil {
			t.Fatal(err)
		}
		socket, endpoint := NewSocket(s, endpoint)
		named := map[netip.Addr]bool{}
		for len(script) >= 3 {
			option, length := int(script[0]), min(int(binary.BigEndian.Uint16(script[1:])), len(script)-3)
			value := slices.Clip(script[3 : 3+length])
			if script = script[3+length:]; !Handles(unix.SOL_IPV6, option) {
				continue
			}
			if play(t, socket, option, value) && sizes[option] > intSize && option != unix.IPV6_PKTINFO {
				r, _ := parseRequest(option, value)
				named[r.group] = true
			}
			if held := entriesHeld(t, endpoint, named); socket.joined.entries != held || sandbox.entries != held {
				t.Fatalf("after option %d, the filters hold %d entries, their copy %d, and the sandbox %d", option, held, socket.joined.entries, sandbox.entries)
			}
		}
		endpoint.Close()
		socket.Close()
		if left := sandbox.entries; left != 0 || len(sandbox.sockets) != 0 {
			t.Fatalf("%d entries and %d records outlive their socket", left, len(sandbox.sockets))
		}
	})
}

// play makes both calls as gVisor would, and reports whether the set succeeded.
func play(t *testing.T, socket *Socket, option int, value []byte) bool {
	length, setErr := SetLength(option, int32(len(value)))
	if setErr == nil {
		setErr = socket.Set(option, value[:length:length])
	}
	answer, getErr := socket.Get(option, len(value), func(b []byte) (int, error) { return copy(b, value), nil })
	if len(answer) > filterSize+maxSources*storageSize {
		t.Fatalf("option %d has an answer of %d bytes", option, len(answer))
	}
	for _, err := range []error{setErr, getErr} {
		var errno unix.Errno
		if err != nil && (!errors.As(err, &errno) || err.Error() != errno.Error()) {
			t.Fatalf("option %d fails with %#v", option, err)
		}
	}
	return setErr == nil
}

func entriesHeld(t *testing.T, endpoint tcpip.Endpoint, groups map[netip.Addr]bool) (held int) {
	own, err := mldproto.FiltersOf(endpoint)
	if err != nil {
		t.Fatal(err)
	}
	for group := range groups {
		for nic := range tcpip.NICID(4) {
			f, err := own.Filter(nic+1, group)
			if err != nil {
				t.Fatal(err)
			}
			held += entries(f)
		}
	}
	return held
}
