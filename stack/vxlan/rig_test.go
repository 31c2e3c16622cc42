package vxlan_test

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience = 30 * time.Second
	dataPort = 5001
)

var (
	ip     = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	hubAt          = netip.AddrPortFrom(ip("10.0.0.1"), vxlan.DefaultPort)
	allowed        = []netip.Prefix{prefix("10.0.0.0/16")}
	source         = ip("2001:db8::a")
	groupA, groupB = ip("ff3e::a"), ip("ff3e::b")

	quiet = mldproto.Options{Logger: slog.New(slog.NewTextHandler(io.Discard, nil)), UnsolicitedReportInterval: 20 * time.Millisecond}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// vpn is a unicast network in memory.
type vpn struct {
	t     testing.TB
	conns sync.Map // netip.AddrPort to *conn
}

type datagram struct {
	from    netip.AddrPort
	payload []byte
}

// conn has only the methods of a net.PacketConn.
type conn struct {
	net.PacketConn
	vpn    *vpn
	at     netip.AddrPort
	inbox  chan datagram
	closed context.Context
	close  func()

	// beforeWrite, unless it is nil, may hold a write up or fail it.
	beforeWrite func(to netip.Addr) error
}

func (v *vpn) listen(address string) *conn {
	c := &conn{vpn: v, at: netip.AddrPortFrom(ip(address), vxlan.DefaultPort), inbox: make(chan datagram, 256)}
	c.closed, c.close = context.WithCancel(context.Background())
	v.conns.Store(c.at, c)
	return c
}

func (c *conn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.at) }

func (c *conn) ReadFrom(b []byte) (int, net.Addr, error) {
	select {
	case d := <-c.inbox:
		return copy(b, d.payload), net.UDPAddrFromAddrPort(d.from), nil
	case <-c.closed.Done():
		return 0, nil, io.EOF
	}
}

func (c *conn) WriteTo(b []byte, address net.Addr) (int, error) {
	to := netip.MustParseAddrPort(address.String())
	if c.beforeWrite != nil {
		if err := c.beforeWrite(to.Addr()); err != nil {
			return 0, err
		}
	}
	if c.closed.Err() != nil {
		return 0, net.ErrClosed
	}
	found, _ := c.vpn.conns.Load(to)
	if other, ok := found.(*conn); ok {
		select { // Like Linux, it does not send from the port that it listens on.
		case other.inbox <- datagram{netip.AddrPortFrom(c.at.Addr(), 50000), bytes.Clone(b)}:
		default:
		}
	}
	return len(b), nil
}

func (c *conn) Close() error {
	c.close()
	c.vpn.conns.CompareAndDelete(c.at, c)
	return nil
}

func (c *conn) tellHub(payload []byte) { must(c.WriteTo(payload, net.UDPAddrFromAddrPort(hubAt))) }

// next returns the next datagram that matches.
func (c *conn) next(matches func([]byte) bool) []byte {
	c.vpn.t.Helper()
	for timeout := time.After(patience); ; {
		select {
		case d := <-c.inbox:
			if matches(d.payload) {
				return d.payload
			}
		case <-timeout:
			c.vpn.t.Fatalf("%v waited in vain for a datagram", c.at)
		}
	}
}

// querying returns the options of a hub that queries at this interval.
func querying(interval time.Duration, robustness int) (o vxlan.HubOptions) {
	o.Link.Proxy.Router = mldproto.RouterOptions{
		Robustness: robustness, QueryInterval: interval, QueryResponseInterval: interval / 4, LastListenerQueryInterval: 20 * time.Millisecond,
	}
	return o
}

type hub struct {
	*vxlan.Hub
	gateway *stack.Gateway
}

func (v *vpn) hub(options vxlan.HubOptions) hub {
	return v.hubOn(v.listen(hubAt.Addr().String()), options)
}

func (v *vpn) hubOn(c net.PacketConn, options vxlan.HubOptions) hub {
	if options.Allow == nil {
		options.Allow = allowed
	}
	gateway := must(stack.NewGateway(stack.GatewayOptions{MLD: quiet}))
	v.t.Cleanup(gateway.Close)
	h := must(vxlan.NewHub(gateway, c, options))
	v.t.Cleanup(h.Close)
	return hub{h, gateway}
}

// link returns nil unless the address is a peer.
func (h hub) link(address string) *stack.GatewayLink {
	for _, p := range h.Peers() {
		if p.Addr == ip(address) {
			return p.Link
		}
	}
	return nil
}

func (h hub) wants(address string, group netip.Addr) bool {
	link := h.link(address)
	return link != nil && link.Router().Wants(source, group)
}

type peer struct {
	*stack.Host
	t       testing.TB
	address string
	conn    *conn
	link    *vxlan.Link
	socket  *mldproto.Conn
}

// peer starts a host that has these addresses on its link.
func (v *vpn) peer(address string, inner ...netip.Addr) peer {
	p := peer{t: v.t, address: address, conn: v.listen(address)}
	p.link = must(vxlan.NewLink(p.conn, hubAt, vxlan.Options{}))
	options := stack.Options{SkipDAD: true, MLD: quiet}
	for _, a := range inner {
		options.Addresses = append(options.Addresses, netip.PrefixFrom(a, 64))
	}
	p.Host = must(stack.New(p.link, options))
	v.t.Cleanup(p.Close)
	p.socket = must(p.ListenUDP(dataPort))
	check(v.t, p.socket.SetMulticastHopLimit(8))
	return p
}

// join waits until the hub knows.
func (p peer) join(h hub, group netip.Addr) peer {
	p.t.Helper()
	check(p.t, p.socket.JoinSourceSpecificGroup(stack.NIC, group, source))
	await(p.t, "the join", func() bool { return h.wants(p.address, group) })
	return p
}

func (p peer) send(group netip.Addr, text string) {
	must(p.socket.WriteTo([]byte(text), &net.UDPAddr{IP: group.AsSlice(), Port: dataPort}))
}

// expect checks the next datagram.
func (p peer) expect(text string) {
	p.t.Helper()
	check(p.t, p.socket.SetReadDeadline(time.Now().Add(patience)))
	b := make([]byte, 2000)
	if n, _, err := p.socket.ReadFrom(b); err != nil || string(b[:n]) != text {
		p.t.Fatalf("%s read %q and %v, want %q", p.address, b[:n], err, text)
	}
}
