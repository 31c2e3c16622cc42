package mldproto_test

import (
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

var withDAD = ipv6.Options{DADConfigs: stack.DADConfigurations{DupAddrDetectTransmits: 1, RetransmitTimer: 2 * time.Second}}

func withSLAAC(temporary bool) ipv6.Options {
	options := withDAD
	options.NDPConfigs = ipv6.DefaultNDPConfigurations()
	options.NDPConfigs.AutoGenTempGlobalAddresses = temporary
	return options
}

func sourcesOf(log mldtest.Log) (sources []string) {
	for _, s := range log {
		sources = append(sources, s.Src.String())
	}
	return slices.Compact(sources)
}

func TestAddressesShareTheirSolicitedNodeGroup(t *testing.T) {
	h := newHost(t, setup{})
	h.addAddress(nic, "2001:db8:1::a")
	h.sends(time.Minute, twice("TO_EX(ff02::1:ff00:a)")...)
	h.addAddress(nic, "2001:db8:2::a")
	must(t, h.stack.RemoveAddress(nic, address("2001:db8:1::a")))
	h.sends(time.Minute)
	must(t, h.stack.RemoveAddress(nic, address("2001:db8:2::a")))
	h.sends(time.Minute, twice("TO_IN(ff02::1:ff00:a)")...)
}

func TestSLAACAddressesAreReportedWhileTheyLast(t *testing.T) {
	h := newHost(t, setup{ip: withSLAAC(true)})
	h.inject(advertisement(time.Hour))
	joins := slices.Compact(recordsIn(h.wait(time.Minute)))
	var want []string
	for _, a := range h.stack.AllAddresses()[nic] {
		if !header.IsV6LinkLocalUnicastAddress(a.AddressWithPrefix.Address) {
			want = append(want, "TO_EX("+header.SolicitedNodeAddr(a.AddressWithPrefix.Address).String()+")")
		}
	}
	// The stable address shares fe80::5's group, so only the temporary one is new.
	mldtest.Equal(t, "addresses", len(want), 2)
	mldtest.Equal(t, "joins", joins, slices.DeleteFunc(want, func(s string) bool { return s == "TO_EX("+ourSolicited+")" }))

	h.wait(2 * time.Hour)
	h.hear("Q()")
	h.sends(time.Second, "IS_EX("+ourSolicited+")")
}

func TestTheReportGoesAheadOfTheDADProbe(t *testing.T) {
	for name, start := range map[string]func(*host){
		"static": func(h *host) { h.addAddress(nic, "a") },
		"SLAAC":  func(h *host) { h.inject(advertisement(time.Hour)) },
		"enable": func(h *host) { must(t, h.stack.EnableNIC(nic)) },
	} {
		h := newHost(t, setup{ip: withSLAAC(false)})
		h.SetLinkAddress("\x02\x00\x00\x00\x00\x0a")
		mldtest.Must(t, h.listen().JoinGroup(nic, ip("G"))) // What follows would wait for more changes.
		h.wait(0)
		if name == "enable" {
			must(t, h.stack.DisableNIC(nic))
			h.take()
		}
		start(h)
		h.clock.Advance(0)
		packets := h.take()
		if len(packets) != 2 || len(h.decode(h.clock.NowMonotonic(), packets[:1])) != 1 || countICMP(packets[1:], header.ICMPv6NeighborSolicit) != 1 {
			t.Errorf("%s: sent %v, want a Report and then the probe", name, packets)
		}
	}
}

func TestADuplicateAddressLeavesItsGroup(t *testing.T) {
	h := newHost(t, setup{ip: withDAD})
	h.addAddress(nic, "a")
	h.wait(time.Second)
	h.inject(claim("a"))
	h.sends(time.Minute, twice("TO_IN(ff02::1:ff00:a)")...)
}

func TestReportsLeaveFromUnspecifiedUntilThereIsALinkLocalAddress(t *testing.T) {
	h := newHost(t, setup{ip: withDAD, bare: true})
	h.addAddress(nic, ourLinkLocal)
	mldtest.Must(t, h.listen().JoinSourceSpecificGroup(nic, ip("G"), ip("a")))
	for _, from := range []string{"::", ourLinkLocal} {
		log := h.wait(2*time.Second - 1)
		mldtest.Equal(t, "source", sourcesOf(log), []string{from})
		mldtest.Equal(t, "records", recordsIn(log), []string{"ALLOW(G a)", "ALLOW(G a)", "TO_EX(" + ourSolicited + ")", "TO_EX(" + ourSolicited + ")"})
	}
	mldtest.Equal(t, "warnings", h.log.count("WARN"), 0)
}

func TestTheSourceIsAlwaysLinkLocal(t *testing.T) {
	h := newHost(t, setup{})
	h.addAddress(nic, "a")
	h.addAddress(nic, "fe80::6")
	mldtest.Equal(t, "source", sourcesOf(h.wait(time.Minute)), []string{ourLinkLocal})
	must(t, h.stack.RemoveAddress(nic, address(ourLinkLocal)))
	mldtest.Equal(t, "source", sourcesOf(h.wait(time.Minute)), []string{"fe80::6"})
	must(t, h.stack.RemoveAddress(nic, address("fe80::6")))
	mldtest.Equal(t, "source", sourcesOf(h.wait(time.Minute)), []string{"::"})
}

func TestAGeneratedLinkLocalAddressIsUsedFromTheFirstReport(t *testing.T) {
	h := newHost(t, setup{ip: ipv6.Options{AutoGenLinkLocal: true}, bare: true})
	second := h.addNIC(2, ourMAC)
	h.clock.Advance(time.Minute)
	log := h.decode(h.clock.NowMonotonic(), second.take())
	log.Want(t, twice("TO_EX("+ourSolicited+")")...)
	mldtest.Equal(t, "source", sourcesOf(log), []string{"fe80::ff:fe00:5"})
}

func TestALinkWithNoAddressWorksAndWarns(t *testing.T) {
	h := newHost(t, setup{bare: true})
	c := h.listen()
	mldtest.Must(t, c.JoinGroup(nic, ip("ff02::fb")))
	mldtest.Equal(t, "source", sourcesOf(h.wait(time.Second).Only(wire.ReportV2)), []string{"::"})
	h.flood("ff02::fb")
	mldtest.Equal(t, "datagrams", received(c), "a b c")
	mldtest.Equal(t, "warnings", h.log.count("which routers ignore"), 1)
}

func TestForwardingJoinsTheAllRoutersGroups(t *testing.T) {
	h := newHost(t, setup{})
	must(t, h.stack.SetForwardingDefaultAndAllNICs(ipv6.ProtocolNumber, true))
	must(t, h.stack.SetForwardingDefaultAndAllNICs(ipv6.ProtocolNumber, true))
	h.sends(time.Minute, twice("TO_EX(ff02::2) TO_EX(ff05::2)")...)
	must(t, h.stack.SetForwardingDefaultAndAllNICs(ipv6.ProtocolNumber, false))
	h.sends(time.Minute, twice("TO_IN(ff02::2) TO_IN(ff05::2)")...)
}

func TestNoFilterNarrowsTheNodesOwnGroups(t *testing.T) {
	h := newHost(t, setup{})
	for _, group := range []string{"ff02::1", ourSolicited} {
		c := h.given(group, "IN a")
		h.inject(ping("fe80::1", group))
		mldtest.Must(t, c.Close())
		h.inject(ping("fe80::1", group))
		mldtest.Equal(t, "replies to "+group, countICMP(h.take(), header.ICMPv6EchoReply), 2)
	}
}
