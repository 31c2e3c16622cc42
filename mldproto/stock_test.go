package mldproto_test

import (
	"fmt"
	"math/rand"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/loopback"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func (h *host) endpoint() stack.NetworkEndpoint {
	ep, err := h.stack.GetNetworkEndpoint(nic, ipv6.ProtocolNumber)
	must(h, err)
	return ep
}

func TestNoMethodOfNetstacksIPv6IsLost(t *testing.T) {
	stock, ours := newHost(t, setup{stock: true}), newHost(t, setup{})
	protocol := func(h *host) reflect.Type {
		return reflect.TypeOf(h.stack.NetworkProtocolInstance(ipv6.ProtocolNumber))
	}
	for inner, outer := range map[reflect.Type]reflect.Type{
		protocol(stock):                  protocol(ours),
		reflect.TypeOf(stock.endpoint()): reflect.TypeOf(ours.endpoint()),
	} {
		for i := range inner.NumMethod() {
			// The State methods save and restore the inner type's own fields.
			name := inner.Method(i).Name
			if _, ok := outer.MethodByName(name); !ok && !strings.HasPrefix(name, "State") {
				t.Errorf("%v has %s, and %v does not", inner, name, outer)
			}
		}
	}
}

// notes is what a scenario saw.
type notes struct {
	mu    sync.Mutex
	lines []string
}

func (n *notes) add(values ...any) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lines = append(n.lines, fmt.Sprintln(values...))
}

func (h *host) join(group string) tcpip.Error {
	return h.stack.JoinGroup(ipv6.ProtocolNumber, nic, address(group))
}

func (h *host) leave(group string) tcpip.Error {
	return h.stack.LeaveGroup(ipv6.ProtocolNumber, nic, address(group))
}

func (h *host) isIn(group string) string { return fmt.Sprint(h.stack.IsInGroup(nic, address(group))) }

var stockScenarios = map[string]func(h *host, n *notes){
	"counted joins": func(h *host, n *notes) {
		ep := h.plainSocket()
		for _, call := range []func(string) tcpip.Error{h.leave, h.join, h.join, h.leave, h.leave, h.leave, h.join} {
			n.add(call("G"), h.isIn("G"), recordsIn(h.wait(time.Minute)))
			h.flood("G")
			n.add(drain(ep))
		}
	},
	"bad joins": func(h *host, n *notes) {
		v4 := tcpip.AddrFrom4([4]byte{239, 1, 1, 1})
		n.add(h.join("a"), h.leave("a"), h.isIn("a"), h.stack.JoinGroup(ipv6.ProtocolNumber, 9, address("G")))
		n.add(h.stack.JoinGroup(ipv6.ProtocolNumber, nic, v4), h.stack.LeaveGroup(ipv6.ProtocolNumber, nic, v4))
		n.add(h.stack.IsInGroup(nic, v4))
	},
	"socket options": func(h *host, n *notes) {
		ep := h.plainSocket()
		add := tcpip.AddMembershipOption{NIC: nic, MulticastAddr: address("G")}
		remove := tcpip.RemoveMembershipOption(add)
		n.add(ep.SetSockOpt(&add), ep.SetSockOpt(&add), ep.SetSockOpt(&remove), ep.SetSockOpt(&remove), ep.SetSockOpt(&add), h.isIn("G"))
		ep.Close()
		n.add(h.isIn("G"))
	},
	"netstack's own groups": func(h *host, n *notes) {
		for _, group := range []string{"ff02::1", ourSolicited, "ff02::2"} {
			n.add(h.isIn(group), h.join(group), h.leave(group), h.isIn(group), h.leave(group), h.isIn(group), h.leave(group), h.join(group))
			h.inject(ping("fe80::1", group))
			n.add(countICMP(h.take(), header.ICMPv6EchoReply))
		}
	},
	"MLDEndpoint": func(h *host, n *notes) {
		ep, _ := h.endpoint().(ipv6.MLDEndpoint)
		n.add(ep.GetMLDVersion(), ep.SetMLDVersion(ipv6.MLDVersion1), ep.GetMLDVersion())
		h.wait(time.Minute)
		n.add(h.join("G"), h.wait(time.Minute).Texts(), h.leave("G"), h.wait(time.Minute).Texts())
		n.add(ep.SetMLDVersion(ipv6.MLDVersion2))
		h.hear("Q1()")
		n.add(ep.GetMLDVersion())
	},
	"disable and remove": func(h *host, n *notes) {
		ep := h.plainSocket()
		n.add(h.join("G"), h.stack.DisableNIC(nic), h.isIn("G"), h.isIn("ff02::1"), h.isIn(ourSolicited), h.join("H"))
		h.flood("G")
		n.add(h.stack.EnableNIC(nic), h.isIn("H"), h.isIn("ff02::1"))
		h.flood("H")
		n.add(drain(ep), h.stack.RemoveNIC(nic), h.isIn("G"), h.leave("G"))
	},
	"loopback": func(h *host, n *notes) {
		must(h, h.stack.CreateNIC(2, loopback.New()))
		h.addAddress(2, "::1")
		ep := h.plainSocket()
		for _, id := range []tcpip.NICID{2, nic} {
			n.add(ep.SetSockOpt(&tcpip.AddMembershipOption{NIC: id, MulticastAddr: address("G")}))
			n.add(ep.Write(strings.NewReader("x"), tcpip.WriteOptions{To: &tcpip.FullAddress{NIC: id, Addr: address("G"), Port: port}}))
			h.wait(time.Minute)
			n.add(drain(ep), h.stack.NICInfo()[2].Stats.Tx.Packets.Value())
		}
	},
	"fragments": func(h *host, n *notes) {
		ep := h.plainSocket()
		n.add(h.join("G"))
		for _, destination := range []string{"G", "H", ourLinkLocal} {
			for _, fragment := range fragments("a", destination, datagram("a", destination, []byte("a payload in two parts"))) {
				h.inject(fragment)
			}
			n.add(drain(ep))
		}
	},
	"raw sockets and counters": func(h *host, n *notes) {
		n.add(h.join("G"))
		h.wait(time.Minute)
		for _, protocol := range []tcpip.TransportProtocolNumber{header.ICMPv6ProtocolNumber, header.UDPProtocolNumber} {
			ep, err := h.stack.NewRawEndpoint(protocol, ipv6.ProtocolNumber, new(waiter.Queue), true)
			must(h, err)
			h.hear("Report1(G)", "Report1(H)", "IS_EX(G)", "Q(G)")
			h.inject(patched("Q()", 7, 255))
			h.flood("G")
			h.flood("H")
			h.wait(time.Minute)
			n.add(fmt.Sprintf("%q", drain(ep)))
			ep.Close()
		}
		nicStats, _ := h.endpoint().Stats().(*ipv6.Stats)
		for _, s := range []tcpip.ICMPv6Stats{h.stack.Stats().ICMP.V6, nicStats.ICMP} {
			n.add(s.PacketsReceived.MulticastListenerQuery, s.PacketsReceived.MulticastListenerReport, s.PacketsReceived.Invalid)
			n.add(s.PacketsSent.MulticastListenerReportV2)
		}
		for _, s := range []tcpip.IPStats{h.stack.Stats().IP, nicStats.IP} {
			n.add(s.PacketsReceived, s.ValidPacketsReceived, s.PacketsDelivered, s.InvalidDestinationAddressesReceived)
		}
	},
	"DAD and SLAAC": func(h *host, n *notes) {
		h.addAddress(nic, "a")
		h.addAddress(nic, "b")
		h.wait(time.Second)
		h.inject(claim("b"))
		h.inject(advertisement(time.Hour))
		for range 2 {
			h.wait(40 * time.Minute)
			n.add(len(h.stack.AllAddresses()[nic]), h.isIn("ff02::1:ff00:a"), h.isIn("ff02::1:ff00:b"))
		}
	},
	"UDP's states": func(h *host, n *notes) {
		h.addIPv4()
		for _, network := range []tcpip.NetworkProtocolNumber{ipv6.ProtocolNumber, ipv4.ProtocolNumber} {
			for seed := range int64(60) {
				playUDPCalls(h, n, network, rand.New(rand.NewSource(seed)))
			}
		}
		n.add(counterValues(h.stack.Stats().UDP), len(h.stack.RegisteredEndpoints()))
	},
	"a waiter that connects": func(h *host, n *notes) {
		h.addIPv4()
		for _, packet := range [][]byte{datagram("a", ourLinkLocal, []byte("v6")), ipv4Datagram("v4")} {
			var queue waiter.Queue
			ep, err := h.stack.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, &queue)
			must(h, err)
			must(h, ep.Bind(tcpip.FullAddress{Port: port}))
			entry := waiter.NewFunctionEntry(waiter.ReadableEvents, func(events waiter.EventMask) {
				if events&waiter.EventHUp == 0 && len(drain(ep)) > 0 {
					n.add("connect", ep.Connect(tcpip.FullAddress{Addr: address("b"), Port: 9}), ep.Disconnect())
				}
			})
			queue.EventRegister(&entry)
			h.injectAny(packet)
			queue.EventUnregister(&entry)
			ep.Close()
		}
	},
	"unicast forwarding": func(h *host, n *notes) {
		second := h.addNIC(2, ourMAC)
		h.stack.SetRouteTable([]tcpip.Route{{Destination: header.IPv6EmptySubnet, NIC: 2}})
		h.addAddress(2, "f")
		n.add(h.stack.SetForwardingDefaultAndAllNICs(ipv6.ProtocolNumber, true), h.isIn("ff01::2"), h.isIn("ff05::2"))
		h.wait(time.Minute)
		second.take()
		h.inject(datagram("a", "b", nil))
		n.add(len(second.take()))
	},
}

// noteTaker is a user's NDPDispatcher.
type noteTaker struct {
	ipv6.NDPDispatcher
	*notes
}

func (d noteTaker) OnDuplicateAddressDetectionResult(id tcpip.NICID, a tcpip.Address, r stack.DADResult) {
	d.add("DAD", id, a, reflect.TypeOf(r))
}

func (d noteTaker) OnAutoGenAddress(_ tcpip.NICID, a tcpip.AddressWithPrefix) stack.AddressDispatcher {
	d.add("new", a)
	return d
}

func (d noteTaker) OnAutoGenAddressInvalidated(_ tcpip.NICID, a tcpip.AddressWithPrefix) {
	d.add("gone", a)
}
func (d noteTaker) OnAutoGenAddressDeprecated(tcpip.NICID, tcpip.AddressWithPrefix)      {}
func (d noteTaker) OnOnLinkPrefixDiscovered(_ tcpip.NICID, p tcpip.Subnet)               { d.add("prefix", p) }
func (d noteTaker) OnOnLinkPrefixInvalidated(tcpip.NICID, tcpip.Subnet)                  {}
func (d noteTaker) OnDHCPv6Configuration(tcpip.NICID, ipv6.DHCPv6ConfigurationFromNDPRA) {}
func (d noteTaker) OnChanged(_ stack.AddressLifetimes, s stack.AddressAssignmentState)   { d.add(s) }
func (d noteTaker) OnRemoved(r stack.AddressRemovalReason)                               { d.add(r) }

func TestPlainNetstackCallsGiveTheSameResults(t *testing.T) {
	for name, scenario := range stockScenarios {
		t.Run(name, func(t *testing.T) {
			results := func(stock bool) []string {
				n, s := new(notes), setup{stock: stock}
				s.stack.NetworkProtocols = []stack.NetworkProtocolFactory{ipv4.NewProtocol}
				if name == "DAD and SLAAC" {
					s.ip = withSLAAC(false)
					s.ip.NDPDisp = noteTaker{notes: n}
				}
				scenario(newHost(t, s), n)
				return slices.Clone(n.lines)
			}
			mldtest.Equal(t, "results beside stock netstack's", results(false), results(true))
		})
	}
}
