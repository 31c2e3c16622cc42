package stack_test

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// listLink notes the sizes of the stream's packets in each write. It fails at refusedSize,
// and takes nothing behind lastSize in the same write.
type listLink struct {
	*testLink
	link    *stack.GatewayLink
	writes  []string
	onWrite func()
}

const refusedSize, lastSize = 66, 77

func (l *listLink) WritePackets(pkts netstack.PacketBufferList) (n int, err tcpip.Error) {
	if !pkts.AsSlice()[0].NetworkPacketInfo.IsForwardedPacket {
		return pkts.Len(), nil
	}
	if l.onWrite != nil {
		l.onWrite()
	}
	var sizes []int
	for _, pkt := range pkts.AsSlice() {
		if pkt.Size() == refusedSize {
			err = &tcpip.ErrAborted{}
			break
		}
		if sizes = append(sizes, pkt.Size()); pkt.Size() == lastSize {
			break
		}
	}
	l.writes = append(l.writes, fmt.Sprint(sizes))
	return len(sizes), err
}

func (l *listLink) written() string {
	for l.link.Counters().Queued > 0 {
		runtime.Gosched()
	}
	return strings.Join(l.writes, "")
}

// reading is the Owner of packets that a link has read together, as tapdev's are.
type reading struct {
	tcpip.PacketOwner
	canLinger bool
	lingers   time.Duration
	atEnd     []func()
}

func (r *reading) AtEnd(f func()) bool {
	r.atEnd = append(r.atEnd, f)
	return true
}

func (r *reading) Linger(d time.Duration) bool {
	r.lingers = d
	return r.canLinger
}

func (r *reading) deliver(l *testLink, sizes ...int) {
	for _, size := range sizes {
		pkt := newPacketBuffer(streamPacket(size))
		pkt.Owner = r
		l.InjectInbound(header.IPv6ProtocolNumber, pkt)
		pkt.DecRef()
	}
	for _, f := range r.atEnd {
		f()
	}
}

// newStem returns a gateway that has only its upstream link.
func newStem(t *testing.T, batch time.Duration) (clock *faketime.ManualClock, g *stack.Gateway, up *testLink) {
	clock, up = faketime.NewManualClock(), newTestLink()
	g, err := stack.NewGatewayWithClock(stack.GatewayOptions{Proxy: mldproto.ProxyOptions{Batch: batch}}, clock)
	must(t, err)
	t.Cleanup(g.Close)
	addLink(t, g, up, upstream)
	return clock, g, up
}

// newFork returns the links of a gateway, of which the last has a queue.
func newFork(t *testing.T, batch time.Duration) (clock *faketime.ManualClock, up *testLink, down [3]*listLink) {
	clock, g, up := newStem(t, batch)
	for i := range down {
		options := downstream
		options.Proxy.NonBlocking = i < len(down)-1
		down[i] = &listLink{testLink: newTestLink()}
		down[i].link = addLink(t, g, down[i], options)
	}
	clock.Advance(time.Minute)
	return clock, up, down
}

func TestWhatIsReadTogetherIsWrittenTogether(t *testing.T) {
	_, up, down := newFork(t, 0)
	new(reading).deliver(up, 100, 200, 150)
	for _, l := range down {
		equal(t, "writes", l.written(), "[100 200 150]")
	}
	new(reading).deliver(up, 101, 102)
	for _, l := range down {
		equal(t, "writes", l.written(), "[100 200 150][101 102]")
		equal(t, "bytes", l.link.Counters().ForwardedBytes, 653)
	}
}

func TestALongBurstIsWrittenInParts(t *testing.T) {
	_, up, down := newFork(t, 0)
	sizes := slices.Repeat([]int{100}, 65)
	new(reading).deliver(up, sizes...)
	equal(t, "writes", down[0].written(), fmt.Sprint(sizes[:64])+"[100]")
}

func TestAPacketThatALinkRefusesTakesNoOtherOfItsBatchAlong(t *testing.T) {
	_, up, down := newFork(t, 0)
	new(reading).deliver(up, 100, refusedSize, 101, refusedSize, 102)
	l := down[0]
	equal(t, "writes", l.written(), "[100][101][][102]")
	c := l.link.Counters()
	equal(t, "packets, bytes and errors", fmt.Sprint(c.Forwarded, c.ForwardedBytes, c.Dropped[mldproto.ProxyWriteError]), "3 303 2")

	l.writes = nil
	new(reading).deliver(up, lastSize, 100)
	equal(t, "writes to a link that takes a part", l.written(), "[77][100]")
}

func TestDatagramsWaitForTheBatchTimeAndMLDDoesNot(t *testing.T) {
	const batch = 10 * time.Millisecond
	clock, up, down := newFork(t, batch)
	for round := 1; round <= 2; round++ {
		up.deliver(streamPacket(100))
		queries := down[0].link.Interface().Counters().QueriesSent
		down[0].onLinkUp()
		clock.Advance(batch - 1)
		equal(t, "Queries meanwhile", down[0].link.Interface().Counters().QueriesSent, queries+1)
		new(reading).deliver(up, 101)
		for _, l := range down {
			equal(t, "packets that wait", l.link.Counters().Queued, 2)
		}
		clock.Advance(1)
		for _, l := range down {
			equal(t, "writes", l.written(), strings.Repeat("[100 101]", round))
		}
	}
}

func TestDatagramsThatWaitInTheirLinkDoNotWaitAgain(t *testing.T) {
	_, up, down := newFork(t, time.Millisecond)
	r := &reading{canLinger: true}
	r.deliver(up, 100, 101)
	equal(t, "the time for which the link may linger", r.lingers, time.Millisecond)
	equal(t, "writes", down[0].written(), "[100 101]")
}

func TestALinkThatIsRemovedInMidBatchIsOfferedNoMore(t *testing.T) {
	_, up, down := newFork(t, 0)
	l := down[0]
	l.onWrite = l.link.ProxyLink.Remove
	new(reading).deliver(up, lastSize, 100)
	equal(t, "writes", l.written(), "[77]")
}

// bytesLink is a listLink that also takes packets as bytes, and notes such writes in braces.
type bytesLink struct{ *listLink }

func (l bytesLink) WriteMulticast(packets [][2][]byte) (n int, err tcpip.Error) {
	var sizes []int
	for _, p := range packets {
		if len(p[0])+len(p[1]) == refusedSize {
			err = &tcpip.ErrAborted{}
			break
		}
		sizes = append(sizes, len(p[0])+len(p[1]))
	}
	l.writes = append(l.writes, fmt.Sprintf("{%v}", sizes))
	return len(sizes), err
}

func TestALinkThatTakesBytesGetsThemAndNetstackCountsThem(t *testing.T) {
	clock, g, up := newStem(t, 0)
	l := bytesLink{&listLink{testLink: newTestLink()}}
	l.link = addLink(t, g, l, downstream)
	clock.Advance(time.Minute)
	for !strings.Contains(l.written(), "{") {
		clock.Advance(time.Millisecond)
		up.deliver(streamPacket(100))
	}

	sent := func() [4]uint64 {
		nic, all := g.Stack().NICInfo()[l.link.NIC()].Stats.Tx, g.Stack().Stats().NICs.Tx
		return [...]uint64{nic.Packets.Value(), nic.Bytes.Value(), all.Packets.Value(), all.Bytes.Value()}
	}
	before := sent()
	l.writes = nil
	new(reading).deliver(up, 100, 101, refusedSize, 102)
	equal(t, "writes", l.written(), "{[100 101]}{[102]}")
	equal(t, "errors", l.link.Counters().Dropped[mldproto.ProxyWriteError], 1)
	equal(t, "netstack's counts", sent(), [...]uint64{before[0] + 3, before[1] + 303, before[2] + 3, before[3] + 303})
}

func TestALaterLinkGetsBytesAfterAPause(t *testing.T) {
	clock, g, up := newStem(t, 0)
	for _, want := range []string{"[100]{[100]}{[100]}", "[100][100]{[100]}"} {
		l, options := bytesLink{&listLink{testLink: newTestLink()}}, downstream
		options.Proxy.NonBlocking = true
		l.link = addLink(t, g, l, options)
		for _, pause := range []time.Duration{time.Minute, time.Microsecond, time.Second} {
			clock.Advance(pause)
			up.deliver(streamPacket(100))
		}
		equal(t, "writes", l.written(), want)
	}
}
