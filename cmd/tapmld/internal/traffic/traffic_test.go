package traffic

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

var group, source = netip.MustParseAddr("ff3e::1"), netip.MustParseAddr("2001:db8::a")

// sink counts the packets that get through.
type sink struct{ packets int }

func (s *sink) DeliverNetworkPacket(tcpip.NetworkProtocolNumber, *stack.PacketBuffer) { s.packets++ }

func (*sink) DeliverLinkPacket(tcpip.NetworkProtocolNumber, *stack.PacketBuffer) {}

func inject(link *channel.Endpoint, from, to netip.Addr, next tcpip.TransportProtocolNumber, payload []byte) {
	ip := make(header.IPv6, header.IPv6MinimumSize)
	ip.Encode(&header.IPv6Fields{PayloadLength: uint16(len(payload)), TransportProtocol: next, SrcAddr: tcpip.AddrFrom16(from.As16()), DstAddr: tcpip.AddrFrom16(to.As16())})
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(append(ip, payload...))})
	defer pkt.DecRef()
	link.InjectInbound(header.IPv6ProtocolNumber, pkt)
}

func TestTheMeterCountsMulticastUDP(t *testing.T) {
	link, through := channel.New(0, 1500, ""), new(sink)
	meter := NewMeter(link, 10)
	meter.Attach(through)
	inject(link, source, group, 17, make([]byte, 8+100))
	inject(link, source, group, 44, append([]byte{17, 0, 0, 1, 7: 0}, make([]byte, 8+16)...))
	inject(link, source, group, 44, append([]byte{17, 0, 0, 24, 7: 0}, make([]byte, 4)...))
	inject(link, source, group, 58, make([]byte, 100))
	inject(link, source, source, 17, make([]byte, 100))
	inject(link, source, group, 17, nil)

	flows, _ := meter.Flows()
	want := []Flow{{Group: group, Source: source, Packets: 2, Bytes: 120}}
	if diff := cmp.Diff(want, flows, cmpopts.EquateComparable(netip.Addr{}), cmpopts.IgnoreFields(Flow{}, "Idle")); diff != "" || through.packets != 6 {
		t.Errorf("%d packets got through; flows (-want +got):\n%s", through.packets, diff)
	}
}

func TestAFloodOfSourcesIsBoundedAndSparesALiveFlow(t *testing.T) {
	link := channel.New(0, 1500, "")
	meter := NewMeter(link, 100)
	meter.Attach(new(sink))
	for i, noise := 0, source.Next(); i < 10_000; i, noise = i+1, noise.Next() {
		inject(link, source, group, 17, make([]byte, 8))
		inject(link, noise, group, 17, make([]byte, 8))
	}
	if flows, evicted := meter.Flows(); len(flows) != 100 || evicted != 10_001-100 || flows[0].Packets != 10_000 {
		t.Errorf("%d flows, %d evicted, the first is %+v", len(flows), evicted, flows[0])
	}
}

func TestAStalledOrBrokenCaptureCostsTheLinkNothing(t *testing.T) {
	reader, writer := io.Pipe()
	link, through, failed := channel.New(0, 1500, ""), new(sink), make(chan error, 1)
	wrapped, capture, err := NewCapture(link, writer, func(err error) { failed <- err })
	if err != nil {
		t.Fatal(err)
	}
	wrapped.Attach(through)
	for range 2 * captureQueue {
		inject(link, source, group, 17, []byte("payload"))
	}
	start := make([]byte, 24+16+47)
	if _, err := io.ReadFull(reader, start); err != nil || !bytes.HasSuffix(start, []byte("payload")) {
		t.Errorf("the capture starts % x (%v)", start, err)
	}

	full := errors.New("disk full")
	reader.CloseWithError(full)
	if !errors.Is(<-failed, full) || !errors.Is(capture.Close(), full) {
		t.Error("the failure was not reported")
	}
	if through.packets != 2*captureQueue || capture.Dropped() < captureQueue {
		t.Errorf("%d packets got through, and %d are counted as missed", through.packets, capture.Dropped())
	}
}
