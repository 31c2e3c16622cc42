package stack_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

const channelGroup = "ff05::7"

// The options of an upstream link, and of a downstream link that wants channelGroup.
var (
	upstream   = stack.LinkOptions{SkipDAD: true, Proxy: mldproto.ProxyLinkOptions{Upstream: true, NonBlocking: true}}
	downstream = stack.LinkOptions{SkipDAD: true, Proxy: mldproto.ProxyLinkOptions{
		NonBlocking: true,
		Static:      []mldproto.Membership{{Group: netip.MustParseAddr(channelGroup), Filter: mldproto.Exclude()}},
	}}
)

func newGateway(t *testing.T, clock tcpip.Clock) *stack.Gateway {
	g, err := stack.NewGatewayWithClock(stack.GatewayOptions{MLD: mldproto.Options{Logger: slog.New(slog.NewTextHandler(io.Discard, nil))}}, clock)
	must(t, err)
	t.Cleanup(g.Close)
	return g
}

func addLink(t *testing.T, g *stack.Gateway, link netstack.LinkEndpoint, options stack.LinkOptions) *stack.GatewayLink {
	t.Helper()
	l, err := g.AddLink(link, options)
	must(t, err)
	return l
}

// streamPacket is a ping from far away to channelGroup.
func streamPacket(size int) []byte {
	return icmpPacket(far, channelGroup, append([]byte{128}, make([]byte, size-header.IPv6MinimumSize-1)...))
}

// takeTo returns what was written for one destination since the last call.
func (l *testLink) takeTo(to string) []header.IPv6 {
	return slices.DeleteFunc(l.take(), func(ip header.IPv6) bool { return ip.DestinationAddress() != address(to) })
}

// closable knows whether it was closed, and its writes block while stuck is locked.
type closable struct {
	*testLink
	onClose func()
	closed  atomic.Bool
	stuck   sync.RWMutex
	waiting atomic.Bool
}

func (l *closable) Close() {
	if l.onClose != nil {
		l.onClose()
	}
	l.closed.Store(true)
}

func (l *closable) SetOnCloseAction(action func()) { l.onClose = action }

func (l *closable) WritePackets(pkts netstack.PacketBufferList) (int, tcpip.Error) {
	if !l.stuck.TryRLock() {
		l.waiting.Store(true)
		l.stuck.RLock()
	}
	defer l.stuck.RUnlock()
	return l.testLink.WritePackets(pkts)
}

func TestAGatewaysLinkForwardsOnceItsAddressHasPassedDAD(t *testing.T) {
	clock := faketime.NewManualClock()
	g, up, down, withDAD := newGateway(t, clock), newTestLink(), newTestLink(), downstream
	withDAD.SkipDAD = false
	equal(t, "the upstream link's ID", addLink(t, g, up, upstream).NIC(), stack.NIC)
	l := addLink(t, g, down, withDAD)
	up.deliver(streamPacket(100))
	equal(t, "packets during DAD", len(down.takeTo(channelGroup)), 0)

	clock.Advance(2 * time.Second)
	must(t, l.WaitReady(context.Background()))
	equal(t, "addresses", len(l.Addresses()), 1)
	up.deliver(streamPacket(100))
	equal(t, "packets", len(down.takeTo(channelGroup)), 1)

	taken := newTestLink()
	taken.answering(l.Addresses()[0].Addr().String(), true) // It has the same MAC.
	l = addLink(t, g, taken, withDAD)
	clock.Advance(2 * time.Second)
	equal(t, "a duplicate is an error", errors.Is(l.WaitReady(context.Background()), stack.ErrDuplicateAddress), true)
}

func TestAGatewayHeedsRoutersUpstreamOnlyAndSendsErrorsFromTheAddressTheyGive(t *testing.T) {
	clock := faketime.NewManualClock()
	g, up, down := newGateway(t, clock), newTestLink(), newTestLink()
	upLink, downLink := addLink(t, g, up, upstream), addLink(t, g, down, downstream)
	clock.Advance(2 * time.Second)
	equal(t, "solicitations upstream", len(up.takeTo("ff02::2")), 1)
	equal(t, "solicitations downstream", len(down.takeTo("ff02::2")), 0)

	prefix := slices.Concat([]byte{3, 4, 64, onLink | autonomous, 0, 0, 1, 0, 0, 0, 1, 0, 15: 0}, octets("2001:db8::"))
	mtu := []byte{5, 1, 6: 1280 >> 8, 7: 0}
	down.deliver(icmpPacket(routerA, allNodes, slices.Concat([]byte{134, 7: 60, 15: 0}, prefix, mtu)))
	up.deliver(icmpPacket(routerA, allNodes, slices.Concat([]byte{134, 7: 60, 15: 0}, prefix)))
	clock.Advance(2 * time.Second)
	equal(t, "addresses downstream", len(downLink.Addresses()), 1)
	up.deliver(streamPacket(1500))
	equal(t, "full packets", len(down.takeTo(channelGroup)), 1)

	down.SetMTU(1280)
	up.deliver(streamPacket(1500))
	tooBig := up.takeTo(far)[0]
	equal(t, "it is Packet Too Big", isICMP(tooBig, header.ICMPv6PacketTooBig), true)
	equal(t, "its source", tooBig.SourceAddress().String(), upLink.Addresses()[0].Addr().String())
	equal(t, "that is global", upLink.Addresses()[0].Addr().IsGlobalUnicast(), true)
}

func TestAGatewayAnnouncesItselfWhenALinkComesBack(t *testing.T) {
	clock := faketime.NewManualClock()
	g, up, down := newGateway(t, clock), newTestLink(), newTestLink()
	upLink, downLink := addLink(t, g, up, upstream), addLink(t, g, down, downstream)
	clock.Advance(time.Minute)
	reports, queries := upLink.Interface().Counters().ReportsSent, downLink.Interface().Counters().QueriesSent
	up.onLinkUp()
	down.onLinkUp()
	clock.Advance(0)
	equal(t, "Reports", upLink.Interface().Counters().ReportsSent, reports+1)
	equal(t, "Queries", downLink.Interface().Counters().QueriesSent, queries+1)
}

func TestAGatewayMakesNoAddressFromASharedMAC(t *testing.T) {
	g, shared := newGateway(t, faketime.NewManualClock()), newTestLink()
	shared.shared = true
	equal(t, "the address is the MAC's", addLink(t, g, shared, downstream).Addresses()[0].Addr().String() == local, false)
}

func TestALinkThatAGatewayRefusesIsClosedAndChangesNothing(t *testing.T) {
	g, named := newGateway(t, faketime.NewManualClock()), upstream
	named.Name = "wan"
	addLink(t, g, newTestLink(), named)
	for name, options := range map[string]stack.LinkOptions{
		"a second upstream link": upstream,
		"a name in use":          {Name: "wan"},
		"a bad address":          {Addresses: []netip.Prefix{netip.MustParsePrefix("ff05::7/64")}},
		"a bad limit":            {Proxy: mldproto.ProxyLinkOptions{MaxGroups: -1}},
	} {
		link := &closable{testLink: newTestLink()}
		_, err := g.AddLink(link, options)
		equal(t, name+" is refused and closed", err != nil && link.closed.Load(), true)
		equal(t, "NICs and links", len(g.Stack().NICInfo())+len(g.Links()), 2)
	}
	g.Close()
	_, err := g.AddLink(newTestLink(), downstream)
	equal(t, "a closed gateway refuses", errors.Is(err, mldproto.ErrClosed), true)
}

func TestAGatewaysLinkGoesHoweverItEnds(t *testing.T) {
	for name, end := range map[string]func(*stack.Gateway, *stack.GatewayLink, *closable){
		"removed":     func(_ *stack.Gateway, l *stack.GatewayLink, _ *closable) { l.Remove() },
		"closed":      func(_ *stack.Gateway, _ *stack.GatewayLink, link *closable) { link.Close() },
		"NIC removed": func(g *stack.Gateway, l *stack.GatewayLink, _ *closable) { _ = g.Stack().RemoveNIC(l.NIC()) },
	} {
		t.Run(name, func(t *testing.T) {
			g, link := newGateway(t, faketime.NewManualClock()), &closable{testLink: newTestLink()}
			addLink(t, g, newTestLink(), downstream)
			old := addLink(t, g, link, upstream)
			end(g, old, link)
			equal(t, "the link is closed", link.closed.Load(), true)
			equal(t, "it has had its leaves", len(link.takeTo("ff02::16")) > 0, true)
			addLink(t, g, newTestLink(), upstream)
			old.Remove() // The new link has its ID.
			equal(t, "NICs and links", len(g.Stack().NICInfo())+len(g.Links()), 4)
		})
	}
}

func TestRemovingABlockedLinkHoldsNoLockThatOthersNeed(t *testing.T) {
	clock := faketime.NewManualClock()
	g, link := newGateway(t, clock), &closable{testLink: newTestLink()}
	l := addLink(t, g, link, downstream)
	clock.Advance(time.Minute)
	link.stuck.Lock()
	defer link.stuck.Unlock()
	removed := make(chan struct{})
	go func() {
		defer close(removed)
		l.Remove()
	}()
	for !link.waiting.Load() {
		runtime.Gosched()
	}
	// Had RemoveNIC begun, this would return only once the NIC was gone.
	equal(t, "the stack answers while the leaves wait", g.Stack().HasNIC(l.NIC()), true)
	addLink(t, g, newTestLink(), upstream)
	<-removed
}

// lingering waits for its reader when it is detached, as netstack's fdbased does.
type lingering struct {
	*testLink
	finishReading func(call string)
}

func (l *lingering) Attach(dispatcher netstack.NetworkDispatcher) {
	if l.testLink.Attach(dispatcher); dispatcher == nil {
		l.finishReading("Attach")
	}
}

func (l *lingering) Wait() { l.finishReading("Wait") }

func TestALinkThatWaitsForItsReaderDoesNotDeadlockAGateway(t *testing.T) {
	g := newGateway(t, faketime.NewManualClock())
	var calls []string
	finishReading := func(call string) {
		g.Stack().FindNICNameFromID(stack.NIC) // Netstack's IPv6 does this for each packet.
		calls = append(calls, call)
	}
	addLink(t, g, &lingering{newTestLink(), finishReading}, upstream)
	addLink(t, g, &lingering{newTestLink(), finishReading}, downstream).Remove()
	equal(t, "calls on removal", fmt.Sprint(calls), "[Attach]")
	calls = nil
	g.Close()
	equal(t, "calls on closing", fmt.Sprint(calls), "[Attach Wait]")
}

func TestAThousandLinksComeAndGoAndLeaveNothingBehind(t *testing.T) {
	const count = 1000
	g, up, queued := newGateway(t, tcpip.NewStdClock()), newTestLink(), downstream
	addLink(t, g, up, upstream)
	queued.Proxy.NonBlocking = false
	others := goleak.IgnoreCurrent()
	heap := func() int {
		goleak.VerifyNone(t, others)
		up.take()
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // This empties the pools.
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	round := func() (full int) {
		var links []*stack.GatewayLink
		for range count {
			tunnel := newTestLink()
			tunnel.LinkEPCapabilities = 0 // Netstack would set 40 kB aside for neighbours.
			links = append(links, addLink(t, g, tunnel, queued))
		}
		up.deliver(streamPacket(100))
		for _, l := range links {
			await(t, "1 forwarded", func() string { return fmt.Sprint(l.Counters().Forwarded, " forwarded") })
		}
		full = heap() // Idle links hold no goroutine.
		for _, l := range links {
			l.Remove()
		}
		return full
	}
	round() // The stack's maps grow.
	before := heap()
	each, left := (round()-before)/count, (heap()-before)/count
	t.Logf("a link takes %d bytes, and leaves %d", each, left)
	if each > 24<<10 || left > 512 {
		t.Fail()
	}
}
