package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// plugHost joins another namespace to the node by a veth, whose ends are called name
// and eth0. The node's kernel speaks no IPv6 on it.
func (n node) plugHost(name string, addresses ...string) node {
	n.Helper()
	host := n.another()
	n.do(func() error { return cmp.Or(host.AddVeth(name, "eth0"), lab.SetUp(name, true)) })
	host.do(func() error { return cmp.Or(lab.Configure("eth0", addresses...), lab.AwaitRunning("eth0")) })
	n.do(func() error { return lab.AwaitRunning(name) })
	return host
}

// proxy starts a proxy with short timers, and waits until it is ready.
func (n node) proxy(flags string) *instance {
	n.Helper()
	return n.runCommand(tapmld(strings.Fields("proxy --skip-dad --query-response-interval 300ms --last-listener-query-interval 100ms " + flags)...))
}

// trio is a proxy between kernels: one upstream on up0 with the addresses a and b, and
// one on each of x0 and y0.
type trio struct {
	*instance
	up, x, y node
}

const xAddress = "2001:db8:1::1"

func (n node) newTrio(flags string) trio {
	n.Helper()
	up, x, y := n.plugHost("up0", a, b, "fe80::a"), n.plugHost("x0", xAddress, "fe80::11"), n.plugHost("y0", "fe80::12")
	return trio{n.proxy("--upstream up0 --downstream x0 --downstream y0 " + flags), up, x, y}
}

// proxyLink is a link in the output of "show --json".
type proxyLink struct {
	Name, Role          string
	Present, Forwarding bool
	Groups              []struct {
		Group, Refused string
		Forwarded      struct {
			Mode    string
			Sources []net.IP
		}
	}
	Addresses []netip.Prefix
	Counters  map[string]int
}

func (in *instance) proxyLinks() []proxyLink {
	in.Helper()
	var s struct{ Proxy struct{ Links []proxyLink } }
	out := in.call("show", "--json")
	must(in.T, json.Unmarshal([]byte(out), &s))
	equal(in.T, "null in the JSON", strings.Contains(out, "null"), false)
	return s.Proxy.Links
}

func (in *instance) link(name string) proxyLink {
	in.Helper()
	for _, l := range in.proxyLinks() {
		if l.Name == name {
			return l
		}
	}
	return proxyLink{}
}

// awaitGrant waits until a link gets this filter of a group, or is refused for this
// reason. It is "" for a group that the link does not want.
func (in *instance) awaitGrant(link, group, want string) {
	in.Helper()
	await(in.T, fmt.Sprintf("what %s gets of %s", link, group), want, func() string {
		for _, g := range in.link(link).Groups {
			if g.Group == group {
				return strings.TrimSpace(describe(g.Forwarded.Mode, g.Forwarded.Sources) + " " + g.Refused)
			}
		}
		return ""
	})
}

// awaitForwarded waits for a link's count of packets, which rises only after the
// receiver may have read them.
func (in *instance) awaitForwarded(link string, want int) {
	in.Helper()
	await(in.T, "packets forwarded to "+link, want, func() int { return in.link(link).Counters["packets_forwarded"] })
}

// sender returns a socket whose multicast can cross a proxy.
func (n node) sender(address string) kernelSocket {
	n.Helper()
	s := n.kernelSocket(address, 0)
	must(n.T, cmp.Or(s.SetMulticastHopLimit(8), s.SetMulticastLoopback(false)))
	return s
}

// receiver is a kernel's socket on the tests' port.
type receiver struct {
	kernelSocket
	node node
}

func (n node) receiver() receiver { return receiver{n.kernelSocket("::", lab.Port), n} }

// join joins a group from these sources, or from any.
func (r receiver) join(group string, sources ...string) receiver {
	r.node.Helper()
	if len(sources) == 0 {
		must(r.node.T, r.JoinGroup(r.link, udpAddr(group)))
	}
	for _, source := range sources {
		must(r.node.T, r.JoinSourceSpecificGroup(r.link, udpAddr(group), udpAddr(source)))
	}
	return r
}

// gets checks the next datagrams. Any that should not have come would be among them.
func (r receiver) gets(want ...string) {
	r.node.Helper()
	must(r.node.T, r.udp.SetReadDeadline(time.Now().Add(patience)))
	buffer := make([]byte, 1<<16)
	for _, payload := range want {
		size, err := r.udp.Read(buffer)
		must(r.node.T, err)
		equal(r.node.T, "the next datagram", string(buffer[:size]), payload)
	}
}

// awaitReport waits until the wire has carried an MLD item, from any node.
func (w wire) awaitReport(item string) {
	w.Helper()
	await(w.T, item+" is on the wire", true, func() bool {
		return slices.ContainsFunc(w.Take(), func(m lab.Message) bool { return slices.Contains(m.Items, item) })
	})
}
