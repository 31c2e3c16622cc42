package stack_test

import (
	"encoding/hex"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/faketime"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/stack"
)

const allSnoopers = "ff02::6a"

// snooper is a switch on a downstream link of a gateway.
type snooper struct {
	*testLink
	t       *testing.T
	clock   *faketime.ManualClock
	gateway *stack.Gateway
	link    *stack.GatewayLink
}

func newSnooper(t *testing.T, options stack.LinkOptions) snooper {
	s := snooper{testLink: newTestLink(), t: t, clock: faketime.NewManualClock()}
	s.gateway = newGateway(t, s.clock)
	s.link = addLink(t, s.gateway, s.testLink, options)
	return s
}

// messages checks the headers, and returns each message in hex without its checksum.
func (s snooper) messages() (list []string) {
	for _, ip := range s.takeTo(allSnoopers) {
		equal(s.t, "hop limit", ip.HopLimit(), 1)
		equal(s.t, "a link-local source", header.IsV6LinkLocalUnicastAddress(ip.SourceAddress()), true)
		equal(s.t, "Router Alert", hex.EncodeToString(append(ip[6:7:7], ip.Payload()[:6]...)), "003a0005020000")
		icmp := header.ICMPv6(ip.Payload()[8:])
		equal(s.t, "checksum", icmp.Checksum(), header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: icmp, Src: ip.SourceAddress(), Dst: ip.DestinationAddress()}))
		list = append(list, hex.EncodeToString(slices.Concat(icmp[:2], icmp[4:])))
	}
	return list
}

// next returns the time until the next message, or the limit.
func (s snooper) next(limit time.Duration) (d time.Duration) {
	for ; d < limit && len(s.messages()) == 0; d += 10 * time.Millisecond {
		s.clock.Advance(10 * time.Millisecond)
	}
	return d
}

func (s snooper) nextIsBetween(what string, least, most time.Duration) {
	s.t.Helper()
	if d := s.next(most + time.Second); d < least || d > most {
		s.t.Errorf("%s came after %v", what, d)
	}
}

func (s snooper) hearsTheStart() {
	s.t.Helper()
	for range 3 {
		s.nextIsBetween("an initial Advertisement", 100*time.Millisecond, 2*time.Second)
	}
}

func TestADownstreamLinkAdvertisesAtItsStartAndThenEvery20Seconds(t *testing.T) {
	s := newSnooper(t, downstream)
	for range 2 {
		s.hearsTheStart()
		for range 5 {
			s.nextIsBetween("a periodic Advertisement", 19490*time.Millisecond, 20510*time.Millisecond)
		}
		s.onLinkUp()
	}
}

func TestAnAdvertisementHasTheVariablesInForce(t *testing.T) {
	options := downstream
	options.AdvertisementInterval, options.Proxy.Router.QueryInterval, options.Proxy.Router.Robustness = 180*time.Second, 300*time.Second, 3
	s := newSnooper(t, options)
	s.clock.Advance(time.Minute)
	equal(t, "messages", slices.Equal(s.messages(), slices.Repeat([]string{"97b4012c0003"}, 3)), true)

	for _, bad := range []time.Duration{3 * time.Second, 181 * time.Second, 4500 * time.Millisecond} {
		options.AdvertisementInterval = bad
		_, err := s.gateway.AddLink(newTestLink(), options)
		equal(t, bad.String()+" is refused", err != nil, true)
	}
}

func TestOnlyAValidSolicitationIsAnswered(t *testing.T) {
	withOptions := func(ip header.IPv6, options ...byte) header.IPv6 {
		ip = slices.Insert(ip, header.IPv6MinimumSize, options...)
		ip.SetNextHeader(0)
		ip.SetPayloadLength(uint16(len(ip) - header.IPv6MinimumSize))
		return ip
	}
	solicitation := func(from, to string) header.IPv6 {
		return withOptions(icmpPacket(from, to, []byte{152, 9, 0, 0, 7, 7}), 58, 0, 5, 2, 0, 0, 1, 0)
	}
	corrupt := solicitation("fe80::5", "ff02::2")
	corrupt[len(corrupt)-1]++
	s := newSnooper(t, downstream)
	s.hearsTheStart()
	for _, bad := range [][]byte{
		corrupt, solicitation(far, "ff02::2"), solicitation("fe80::5", "ff02::102"),
		withOptions(icmpPacket("fe80::5", "ff02::2", []byte{152, 7: 0}), 58, 9), icmpPacket("fe80::5", "ff02::2", []byte{151, 0, 0, 0}),
	} {
		s.deliver(bad)
	}
	s.nextIsBetween("the next Advertisement", 19*time.Second, 21*time.Second)

	start := s.clock.Now()
	for range 50 {
		for range 100 {
			s.deliver(solicitation("fe80::5", "ff02::2"))
		}
		s.nextIsBetween("an answer", 100*time.Millisecond, 2*time.Second)
	}
	equal(t, "further Solicitations hasten no answer", s.clock.Now().Sub(start) > 20*time.Second, true)
	s.nextIsBetween("the Advertisement after an answer", 19*time.Second, 21*time.Second)
}

func TestALinkThatEndsSendsOneTermination(t *testing.T) {
	for name, end := range map[string]func(snooper){
		"Remove": func(s snooper) { s.link.Remove() },
		"Close":  func(s snooper) { s.gateway.Close() },
	} {
		s := newSnooper(t, downstream)
		s.hearsTheStart()
		end(s)
		s.gateway.Close()
		s.clock.Advance(time.Minute)
		equal(t, "a Termination follows "+name, slices.Equal(s.messages(), []string{"9900"}), true)
	}
}

func TestAnUpstreamLinkAndOneThatIsToldSoAdvertiseNothing(t *testing.T) {
	silent := downstream
	silent.AdvertisementInterval = -1
	for _, options := range []stack.LinkOptions{upstream, silent} {
		s := newSnooper(t, options)
		s.deliver(icmpPacket("fe80::5", "ff02::2", []byte{152, 0, 0, 0}))
		s.clock.Advance(time.Minute)
		s.link.Remove()
		equal(t, "messages", len(s.messages()), 0)
	}
}

func TestALinkThatBlocksItsTerminationStillEnds(t *testing.T) {
	clock, link := faketime.NewManualClock(), &closable{testLink: newTestLink()}
	l := addLink(t, newGateway(t, clock), link, downstream)
	clock.Advance(10 * time.Second)
	link.stuck.Lock()
	defer link.stuck.Unlock()
	l.Remove()
	equal(t, "closed", link.closed.Load(), true)
}

type countingClock struct {
	*faketime.ManualClock
	timers atomic.Int64
}

func (c *countingClock) AfterFunc(d time.Duration, f func()) tcpip.Timer {
	c.timers.Add(1)
	return c.ManualClock.AfterFunc(d, f)
}

func TestANICThatNetstackRemovesAdvertisesNoMore(t *testing.T) {
	clock := &countingClock{ManualClock: faketime.NewManualClock()}
	g := newGateway(t, clock)
	must(t, g.Stack().RemoveNIC(addLink(t, g, newTestLink(), downstream).NIC()))
	before := clock.timers.Load()
	clock.Advance(time.Hour)
	equal(t, "timers", clock.timers.Load(), before)
}
