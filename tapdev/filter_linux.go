package tapdev

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// maxAddresses keeps the filter within the memory that older kernels allow it. A
// stack with more addresses gets all IPv6 unicast for its MAC, and sorts that itself.
const maxAddresses = 16

// socketFilter has the kernel pass a packet socket the frames that are for us, and
// keep the rest of the machine's traffic out of the process.
//
// If we share the kernel's MAC, only the IPv6 address tells our unicast from its.
// Netstack does not tell a link its addresses, but it names each in Neighbor
// Discovery before a neighbour can send to it, and the filter learns them there.
type socketFilter struct {
	socket descriptor
	bell   *bell // it has the same filter; nil for none
	index  int32
	bare   bool // the link has no Ethernet header

	mu        sync.Mutex
	self      identity
	addresses []netip.Addr
}

// setIdentity has the interface and the filter pass the frames for a new MAC.
func (f *socketFilter) setIdentity(next identity) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.listen(unix.PACKET_ADD_MEMBERSHIP, next); err != nil {
		return err
	}
	unwanted, err := next, f.attachLocked(next)
	if err == nil {
		unwanted, f.self = f.self, next
	}
	_ = f.listen(unix.PACKET_DROP_MEMBERSHIP, unwanted) // At worst, it lasts until the socket closes.
	return err
}

// listen adds or drops a MAC that the interface would not take by itself.
func (f *socketFilter) listen(option int, id identity) error {
	if id.shared || id == (identity{}) {
		return nil
	}
	request := unix.PacketMreq{Ifindex: f.index, Type: unix.PACKET_MR_UNICAST, Alen: uint16(len(id.mac))}
	copy(request.Address[:], id.mac[:])
	return f.socket.control(func(fd int) error { return unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, option, &request) })
}

// learn admits the address that a packet on its way out claims, if there is one.
func (f *socketFilter) learn(pkt *stack.PacketBuffer) error {
	address, ok := claimedAddress(pkt, f.bare)
	if !ok {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.addresses) > maxAddresses || slices.Contains(f.addresses, address) {
		return nil
	}
	f.addresses = append(f.addresses, address)
	err := f.attachLocked(f.self)
	if err != nil {
		f.addresses = f.addresses[:len(f.addresses)-1]
	}
	return err
}

// claimedAddress returns the source of a Neighbor Discovery message, or the address that
// it probes for duplicates or advertises. On a bare link no neighbour asks for an address,
// so there the source of any packet of our own counts.
func claimedAddress(pkt *stack.PacketBuffer, bare bool) (netip.Addr, bool) {
	if pkt.NetworkPacketInfo.IsForwardedPacket {
		return netip.Addr{}, false
	}
	var head [atNDPTarget + header.IPv6AddressSize]byte
	n := 0
	if bare {
		makeEthernet(head[:atIP])
		n = atIP
	}
	for piece := range piecesOf(pkt) {
		n += copy(head[n:], piece)
	}
	kind := icmpType(head[:n])
	if !bare && (kind < header.ICMPv6RouterSolicit || kind > header.ICMPv6NeighborAdvert) {
		return netip.Addr{}, false
	}
	address := netip.AddrFrom16([16]byte(head[atSource:]))
	if kind == header.ICMPv6NeighborAdvert || kind == header.ICMPv6NeighborSolicit && address.IsUnspecified() {
		address = netip.AddrFrom16([16]byte(head[atNDPTarget:]))
	}
	return address, !address.IsUnspecified()
}

func (f *socketFilter) attachLocked(self identity) error {
	var p program
	at := uint32(atIP)
	if f.bare {
		at = 0
		p.require([]comparison{{unix.BPF_W, atProtocol, unix.ETH_P_IPV6}})
		p.passAddresses(0, f.addresses)
	} else {
		p = compile(self, f.addresses)
	}
	if err := f.bell.follow(at, p); err != nil {
		return err
	}
	return p.attach(f.socket)
}

func compile(self identity, addresses []netip.Addr) (p program) {
	multicast := bytesAt(0, 0x33, 0x33) // RFC 2464 §7
	if self.shared {
		// With our MAC as its source, a frame is either the kernel's on its way out, or
		// one that the link hands back. The kernel never shows a socket its own.
		p.when(pass, multicast, []comparison{{unix.BPF_W, atPacketType, unix.PACKET_OUTGOING}})
		// A bridge hands its own Queries up, and those have its MAC too.
		p.when(pass, multicast, bytesAt(atNextHeader, 0), bytesAt(atPayload, byte(header.ICMPv6ProtocolNumber), 0),
			bytesAt(atPayload+8, byte(header.ICMPv6MulticastListenerQuery)))
		p.when(drop, bytesAt(atSourceMAC, self.mac[:]...))
	}
	p.when(pass, multicast)
	p.require(bytesAt(0, self.mac[:]...), bytesAt(atEtherType, 0x86, 0xdd))
	if self.shared {
		p.passAddresses(atIP, addresses)
	} else {
		p.when(pass)
	}
	return p
}

// passAddresses ends a program for IPv6 packets that start at a place.
func (p *program) passAddresses(at uint32, addresses []netip.Addr) {
	if len(addresses) > maxAddresses {
		p.when(pass)
		return
	}
	// Access points send multicast to each station's own MAC (RFC 6085).
	p.when(pass, bytesAt(at+atDestination-atIP, 0xff))
	// A neighbour that remembers an address from an earlier run probes it by unicast.
	p.when(pass, bytesAt(at+atNextHeader-atIP, byte(header.ICMPv6ProtocolNumber)), bytesAt(at+atPayload-atIP, byte(header.ICMPv6NeighborSolicit)))
	for _, address := range addresses {
		p.when(pass, bytesAt(at+atDestination-atIP, address.AsSlice()...))
	}
	p.when(drop)
}

// program is a socket filter in classic BPF.
type program []unix.SockFilter

const (
	// A filter's verdict is how many bytes of the frame to keep.
	drop, pass = 0, 1<<32 - 1

	atProtocol   = 1<<32 - 0x1000 // SKF_AD_OFF + SKF_AD_PROTOCOL
	atPacketType = atProtocol + 4 // SKF_AD_PKTTYPE
)

// comparison holds if the byte, half word or word at a place has a value.
type comparison struct {
	size      uint16
	at, value uint32
}

// bytesAt compares one byte, or an even number of them.
func bytesAt(at uint32, want ...byte) (all []comparison) {
	for ; len(want) >= 4; at, want = at+4, want[4:] {
		all = append(all, comparison{unix.BPF_W, at, binary.BigEndian.Uint32(want)})
	}
	switch len(want) {
	case 2:
		all = append(all, comparison{unix.BPF_H, at, uint32(binary.BigEndian.Uint16(want))})
	case 1:
		all = append(all, comparison{unix.BPF_B, at, uint32(want[0])})
	}
	return all
}

// when gives the verdict if all the conditions hold, and otherwise goes on.
func (p *program) when(verdict uint32, conditions ...[]comparison) {
	p.onlyIf(program{{Code: unix.BPF_RET | unix.BPF_K, K: verdict}}, conditions...)
}

// onlyIf runs then if all the conditions hold, and otherwise skips it.
func (p *program) onlyIf(then program, conditions ...[]comparison) {
	all := slices.Concat(conditions...)
	for i, c := range all {
		p.compare(c, 0, uint8(2*(len(all)-i-1)+len(then)))
	}
	*p = append(*p, then...)
}

func (p program) attach(socket descriptor) error {
	return socket.control(func(fd int) error {
		return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(p)), Filter: &p[0]})
	})
}

// require goes on if all the conditions hold, and otherwise drops the frame.
func (p *program) require(conditions ...[]comparison) {
	for _, c := range slices.Concat(conditions...) {
		p.compare(c, 1, 0)
		p.when(drop)
	}
}

func (p *program) compare(c comparison, skipIfEqual, skipIfNot uint8) {
	*p = append(*p,
		unix.SockFilter{Code: unix.BPF_LD | unix.BPF_ABS | c.size, K: c.at},
		unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: c.value, Jt: skipIfEqual, Jf: skipIfNot})
}
