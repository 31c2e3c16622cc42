package vxlan

import (
	"bytes"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"gvisor.dev/gvisor/pkg/buffer"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

func times(n, size int) []int { return slices.Repeat([]int{size}, n) }

// framesOf returns frames whose datagrams have these sizes, each filled with its number.
func framesOf(t *testing.T, sizes []int) (list netstack.PacketBufferList) {
	for i, size := range sizes {
		list.PushBack(netstack.NewPacketBuffer(netstack.PacketBufferOptions{Payload: buffer.MakeWithData(bytes.Repeat([]byte{byte(i)}, size-headerSize))}))
	}
	t.Cleanup(list.DecRef)
	return list
}

func TestDatagramsOfOneSizeShareAMessage(t *testing.T) {
	for name, c := range map[string]struct {
		sizes []int
		limit int
		want  []int
	}{
		"the last may be shorter":   {[]int{100, 100, 50, 50, 100}, math.MaxInt, []int{3, 1, 1}},
		"a message is within UDP's": {times(50, 1400), math.MaxInt, []int{46, 4}},
		"a batch has 64 datagrams":  {times(70, 100), math.MaxInt, []int{64}},
		"and about 128 kB":          {times(5, 60_000), math.MaxInt, []int{1, 1, 1}},
		"a refused size goes alone": {[]int{100, 100, 99, 99}, 100, []int{1, 1, 2}},
	} {
		var (
			b   batch
			s   sendmmsg
			got []int
		)
		frames := framesOf(t, c.sizes)
		for i := 0; i < frames.Len() && !b.isFull(); i++ {
			b.addFrame(1, frames.AsSlice()[i])
		}
		s.set(&b, 0, c.limit, &destination{addrPort: netip.MustParseAddrPort("127.0.0.1:1")}, true)
		for i := range s.count {
			got = append(got, s.messages[i].datagrams)
		}
		if diff := cmp.Diff(c.want, got); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

// socketKind is a socket that sends to itself.
type socketKind struct {
	at                   string
	level, option, value int
	plain                bool
	lite                 bool // UDP-Lite refuses segments with EIO, as some devices do
	old                  bool // the kernel has no UDP_SEGMENT
	limit                int  // that it should learn
}

func listenLite(t *testing.T) *net.UDPConn {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM|syscall.SOCK_CLOEXEC, syscall.IPPROTO_UDPLITE)
	if err != nil {
		t.Skipf("this kernel has no UDP-Lite: %v", err)
	}
	file := os.NewFile(uintptr(fd), "UDP-Lite")
	defer file.Close()
	if err := syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}); err != nil {
		t.Fatal(err)
	}
	conn, err := net.FilePacketConn(file)
	udp, ok := conn.(*net.UDPConn)
	if !ok {
		t.Fatal(err)
	}
	return udp
}

func (k socketKind) open(t *testing.T) (*net.UDPConn, *endpoint) {
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(k.at)))
	if err != nil {
		t.Skipf("this machine has no such loopback address: %v", err)
	}
	if k.lite {
		udp.Close()
		udp = listenLite(t)
	}
	t.Cleanup(func() { udp.Close() })
	_, _ = udp.SetReadBuffer(1<<20), udp.SetReadDeadline(time.Now().Add(30*time.Second))
	var conn net.PacketConn = udp
	if k.plain {
		conn = struct{ net.PacketConn }{udp}
	}
	tunnel, err := newTunnel(conn, Options{VNI: 7})
	if err == nil && k.option != 0 {
		err = tunnel.socket.kernel.use(func(fd int) error { return syscall.SetsockoptInt(fd, k.level, k.option, k.value) })
	}
	if err != nil {
		t.Fatal(err)
	}
	if k.old {
		tunnel.socket.kernel.segments = false
	}
	e := newEndpoint(tunnel, tunnel.socket.local.Addr())
	e.remote.from.Store(&local{address: tunnel.socket.local.Addr()})
	return udp, e
}

func (k socketKind) test(t *testing.T) {
	sizes := slices.Concat(times(3, 100), times(70, 1400), []int{30, 2000, 2000, 9})
	udp, e := k.open(t)
	if n, err := e.WritePackets(framesOf(t, sizes)); n != len(sizes) || err != nil || e.tunnel.tally.get().Sent != uint64(n) {
		t.Fatalf("%d were written, error %v; counters %+v", n, err, e.tunnel.tally.get())
	}
	got := make([]byte, 1<<16)
	for i, size := range sizes {
		n, err := udp.Read(got)
		if want := append(appendHeader(nil, 7), bytes.Repeat([]byte{byte(i)}, size-headerSize)...); err != nil || !bytes.Equal(got[:n], want) {
			t.Fatalf("datagram %d has %d bytes, error %v: % .20x", i, n, err, got)
		}
	}
	kernel := e.tunnel.socket.kernel
	if kernel != nil && (kernel.segments || k.old) && kernel.segmentLimit(e.remote) != k.limit {
		t.Errorf("datagrams are joined below %d bytes, want %d", kernel.segmentLimit(e.remote), k.limit)
	}
	if r := e.remote.refused.Load(); r != nil {
		if r.until = r.until.Add(-refusalMemory); kernel.segmentLimit(e.remote) != math.MaxInt {
			t.Error("a refusal is never forgotten")
		}
	}
	if n, err := e.WritePackets(framesOf(t, []int{100, 100, 1 << 16, 100})); n != 2 || err == nil {
		t.Errorf("%d were written before one that is too long, error %v", n, err)
	}
}

func TestABatchArrivesAsItsDatagramsOnEveryKindOfSocket(t *testing.T) {
	for name, kind := range map[string]socketKind{
		"IPv4":                  {at: "127.0.0.1:0", limit: math.MaxInt},
		"IPv6":                  {at: "[::1]:0", limit: math.MaxInt},
		"a plain PacketConn":    {at: "127.0.0.1:0", plain: true},
		"no checksums":          {at: "127.0.0.1:0", level: syscall.SOL_SOCKET, option: syscall.SO_NO_CHECK, value: 1, limit: 100},
		"a way that cannot cut": {at: "127.0.0.1:0", lite: true, limit: 100},
		"an old kernel":         {at: "127.0.0.1:0", old: true},
		"a narrow way":          {at: "[::1]:0", level: syscall.IPPROTO_IPV6, option: syscall.IPV6_MTU, value: 1280, limit: 1400},
	} {
		t.Run(name, kind.test)
	}
}
