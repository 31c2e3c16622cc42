package traffic

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

var group, source = netip.MustParseAddr("ff3e::1"), netip.MustParseAddr("2001:db8::a")

// counter counts the packets that get through.
type counter struct{ packets int }

func (s *counter) DeliverNetworkPacket(tcpip.NetworkProtocolNumber, *stack.PacketBuffer) { s.packets++ }

func (*counter) DeliverLinkPacket(tcpip.NetworkProtocolNumber, *stack.PacketBuffer) {}

func packet(from, to netip.Addr, next tcpip.TransportProtocolNumber, payload []byte) *stack.PacketBuffer {
	ip := make(header.IPv6, header.IPv6MinimumSize)
	ip.Encode(&header.IPv6Fields{PayloadLength: uint16(len(payload)), TransportProtocol: next, SrcAddr: tcpip.AddrFrom16(from.As16()), DstAddr: tcpip.AddrFrom16(to.As16())})
	return stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(append(ip, payload...))})
}

func inject(link *channel.Endpoint, from, to netip.Addr, next tcpip.TransportProtocolNumber, payload []byte) {
	pkt := packet(from, to, next, payload)
	defer pkt.DecRef()
	link.InjectInbound(header.IPv6ProtocolNumber, pkt)
}

func udp(port uint16, payload []byte) []byte {
	h := make(header.UDP, header.UDPMinimumSize)
	h.Encode(&header.UDPFields{DstPort: port, Length: uint16(len(h) + len(payload))})
	return append(h, payload...)
}

// newMeter returns a meter on a clock that the test sets.
func newMeter() (*Meter, *channel.Endpoint, *counter, *time.Duration) {
	link, through, now := channel.New(0, 1500, ""), new(counter), new(time.Duration)
	meter := NewMeter(link, NewFlowBudget(100))
	meter.budget.now = func() time.Duration { return *now }
	meter.Attach(through)
	return meter, link, through, now
}

func TestTheMeterCountsMulticastUDPByPort(t *testing.T) {
	meter, link, through, _ := newMeter()
	large := udp(5001, make([]byte, 20))
	inject(link, source, group, 17, udp(5001, make([]byte, 100)))
	inject(link, source, group, 44, append([]byte{17, 0, 0, 1, 7: 0}, large[:24]...))
	inject(link, source, group, 44, append([]byte{17, 0, 0, 24, 7: 0}, large[24:]...))
	inject(link, source, group, 17, udp(5004, AppendRTPHeader(nil, 1, 0, 7)))
	inject(link, source, group, 60, append([]byte{17, 1, 15: 0}, udp(5004, AppendRTPHeader(nil, 4, 0, 7))...))
	inject(link, source, group, 60, []byte{17, 200, 15: 0})
	inject(link, source, group, 58, make([]byte, 100))
	inject(link, source, source, 17, make([]byte, 100))
	inject(link, source, group, 17, nil)

	flows := meter.Flows()
	want := []control.Flow{
		{Group: group, Source: source, Port: 5001, Packets: 2, Bytes: 120, PacketRate: 2, BitRate: 8 * 120},
		{Group: group, Source: source, Port: 5004, Packets: 2, Bytes: 24, PacketRate: 2, BitRate: 8 * 24, RTP: &control.RTP{Lost: 2}},
	}
	if diff := cmp.Diff(want, flows, cmpopts.EquateComparable(netip.Addr{})); diff != "" || through.packets != 9 {
		t.Errorf("%d packets got through; flows (-want +got):\n%s", through.packets, diff)
	}
}

func TestTheRateIsThePresentOne(t *testing.T) {
	meter, link, _, now := newMeter()
	for _, perSecond := range []int{1000, 50, 0, 200} {
		for range 3 * perSecond {
			inject(link, source, group, 17, udp(5001, make([]byte, 100)))
			*now += time.Second / time.Duration(perSecond)
		}
		if perSecond == 0 {
			*now += time.Minute
		}
		if flows := meter.Flows(); flows[0].PacketRate != float64(perSecond) || flows[0].BitRate != float64(8*100*perSecond) {
			t.Errorf("at %d a second: %+v", perSecond, flows[0])
		}
	}
}

func TestAFloodOfSourcesIsBoundedAndSparesALiveFlow(t *testing.T) {
	link := channel.New(0, 1500, "")
	meter := NewMeter(link, NewFlowBudget(100))
	meter.Attach(new(counter))
	for i, noise := 0, source.Next(); i < 10_000; i, noise = i+1, noise.Next() {
		inject(link, source, group, 17, udp(5001, nil))
		inject(link, noise, group, 17, udp(5001, nil))
	}
	if flows, evicted := meter.Flows(), meter.Evicted(); len(flows) != 100 || evicted != 10_001-100 || flows[0].Packets != 10_000 {
		t.Errorf("%d flows, %d evicted, the first is %+v", len(flows), evicted, flows[0])
	}
}

func newCapture(t *testing.T, w io.Writer, failed func(error)) (*Capture, *Spool) {
	target, err := OpenFile(Standard, w)
	spool := NewSpool(target, 4096, failed)
	if err := errors.Join(err, spool.Start()); err != nil {
		t.Fatal(err)
	}
	return NewCapture(spool, PCAP), spool
}

func TestADatagramAllocatesNothing(t *testing.T) {
	meter, _, _, _ := newMeter()
	capture, spool := newCapture(t, io.Discard, nil)
	defer spool.Close()
	captured := &capturedLink{capture: capture}
	payload := udp(5004, AppendRTPHeader(nil, 1, 0, 7))
	pkts := []*stack.PacketBuffer{packet(source, group, 17, payload), packet(source.Next(), group, 17, payload)}
	if n := testing.AllocsPerRun(1000, func() {
		for _, pkt := range pkts {
			meter.count(header.IPv6ProtocolNumber, pkt)
			captured.record(inbound, header.IPv6ProtocolNumber, pkt)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestAStalledOrBrokenCaptureCostsTheLinkNothing(t *testing.T) {
	const packets = 1000
	reader, writer := io.Pipe()
	link, through, failed := channel.New(0, 1500, ""), new(counter), make(chan error, 1)
	capture, spool := newCapture(t, writer, func(err error) { failed <- err })
	capture.Wrap("tap0", link).Attach(through)
	for range packets {
		inject(link, source, group, 17, []byte("payload"))
	}
	start := make([]byte, 24+16+47)
	if _, err := io.ReadFull(reader, start); err != nil || !bytes.HasSuffix(start, []byte("payload")) {
		t.Errorf("the capture starts % x (%v)", start, err)
	}

	full := errors.New("disk full")
	reader.CloseWithError(full)
	if !errors.Is(<-failed, full) || !errors.Is(spool.Close(), full) {
		t.Error("the failure was not reported")
	}
	if through.packets != packets || capture.Missed() < packets/2 {
		t.Errorf("%d packets got through, and %d are counted as missed", through.packets, capture.Missed())
	}
}

type sharedLink struct{ stack.LinkEndpoint }

func (sharedLink) OnLinkUp(f func()) { f() }

func (sharedLink) SharesMAC() bool { return true }

func TestWrappersPassOnWhatAHostLooksFor(t *testing.T) {
	for _, link := range []stack.LinkEndpoint{sharedLink{}, channel.New(0, 1500, "")} {
		wrapped, _ := new(Capture).Wrap("tap0", NewMeter(link, NewFlowBudget(1))).(interface {
			OnLinkUp(func())
			SharesMAC() bool
		})
		called := false
		wrapped.OnLinkUp(func() { called = true })
		if _, want := link.(sharedLink); called != want || wrapped.SharesMAC() != want {
			t.Errorf("%T: called %v, shares %v", link, called, wrapped.SharesMAC())
		}
	}
}

func TestOnlyAPcapFileHoldsIPv4(t *testing.T) {
	for format, want := range map[Format]bool{PCAP: true, PCAPNG: false} {
		var file bytes.Buffer
		capture, spool := newCapture(t, &file, nil)
		capture.format = format
		(&capturedLink{capture: capture}).record(inbound, header.IPv4ProtocolNumber, packet(source, group, 17, []byte("payload")))
		if err := spool.Close(); err != nil || bytes.Contains(file.Bytes(), []byte("payload")) != want {
			t.Errorf("format %d: % x (%v)", format, file.Bytes(), err)
		}
	}
}
