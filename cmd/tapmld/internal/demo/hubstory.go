package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

var (
	hubAddress = netip.AddrPortFrom(netip.MustParseAddr("10.0.0.1"), vxlan.DefaultPort)
	allowed    = netip.MustParsePrefix("10.0.0.0/24")
	otherGroup = netip.MustParseAddr("ff3e::5678")
)

// hubStory is a hub, a peer that sends two channels, and the nodes that ask for them.
type hubStory struct {
	w       io.Writer
	vpn     memoryVPN
	hub     *vxlan.Hub
	studio  *peer
	viewers []*peer
}

type peer struct {
	address netip.Addr
	host    *stack.Host
	conn    *mldproto.Conn
	groups  []netip.Addr // what it should get
}

// RunHub tells the story of a VPN's hub to w. It fails if any count is wrong.
func RunHub(ctx context.Context, w io.Writer) error { return tellOfHub(ctx, w, nil) }

// tellOfHub gives the hub maySend as its option of that name.
func tellOfHub(ctx context.Context, w io.Writer, maySend func(peer, source netip.Addr) bool) (err error) {
	s := hubStory{w: w}
	if s.vpn, err = newMemoryVPN(); err != nil {
		return err
	}
	defer s.vpn.Destroy()
	gateway, err := stack.NewGateway(stack.GatewayOptions{})
	if err != nil {
		return err
	}
	defer gateway.Close()
	conn, err := s.vpn.addNode(hubAddress.Addr())
	if err != nil {
		return err
	}
	router := mldproto.RouterOptions{QueryInterval: time.Second, QueryResponseInterval: responseInterval, LastListenerQueryInterval: lastListenerInterval}
	s.hub, err = vxlan.NewHub(gateway, conn, vxlan.HubOptions{
		Allow: []netip.Prefix{allowed}, MaySend: maySend, Link: stack.LinkOptions{Proxy: mldproto.ProxyLinkOptions{Router: router}},
	})
	if err != nil {
		return err
	}
	defer s.hub.Close()
	if s.studio, err = s.newPeer("10.0.0.2", netip.PrefixFrom(sourceA, 64)); err != nil {
		return err
	}
	defer s.studio.host.Close()
	for _, address := range []string{"10.0.0.3", "10.0.0.4", "10.0.0.5", "10.9.9.9"} {
		p, err := s.newPeer(address)
		if err != nil {
			return err
		}
		defer p.host.Close()
		s.viewers = append(s.viewers, p)
	}
	return s.tell(ctx)
}

func (s *hubStory) newPeer(address string, inner ...netip.Prefix) (*peer, error) {
	p := &peer{address: netip.MustParseAddr(address)}
	conn, err := s.vpn.addNode(p.address)
	if err != nil {
		return nil, err
	}
	link, err := vxlan.NewLink(conn, hubAddress, vxlan.Options{})
	if err != nil {
		return nil, err
	}
	if p.host, err = stack.New(link, stack.Options{Addresses: inner, SkipDAD: true}); err != nil {
		return nil, err
	}
	if p.conn, err = p.host.ListenUDP(port); err != nil {
		p.host.Close()
		return nil, err
	}
	return p, nil
}

func (s *hubStory) tell(ctx context.Context) error {
	fmt.Fprintf(s.w, "A VPN in memory carries only unicast. Its hub is %v, and allows %v.\n", hubAddress.Addr(), allowed)
	fmt.Fprintf(s.w, "At each step, the peer %v sends %d datagrams to %v and %d to %v.\n", s.studio.address, burst, group, burst, otherGroup)
	if err := s.studio.conn.SetMulticastHopLimit(8); err != nil {
		return err
	}
	a, b, c, stranger := s.viewers[0], s.viewers[1], s.viewers[2], s.viewers[3]
	for i, step := range []struct {
		title string
		act   func() error
	}{
		{fmt.Sprintf("%v joins the first channel, %v the second, and %v both", a.address, b.address, c.address), func() error {
			return errors.Join(a.join(group), b.join(otherGroup), c.join(group), c.join(otherGroup))
		}},
		{fmt.Sprintf("%v leaves, which does not disturb %v", a.address, c.address), func() error {
			a.groups = nil
			return a.conn.LeaveGroup(stack.NIC, group)
		}},
		{fmt.Sprintf("%v joins too, but is not allowed", stranger.address), func() error {
			return stranger.conn.JoinSourceSpecificGroup(stack.NIC, group, sourceA)
		}},
		{fmt.Sprintf("%v shuts down, and the hub forgets it once it has been silent for a while", b.address), func() error {
			b.host.Close()
			b.groups = nil
			return await(ctx, "the hub to forget the peer", func() bool { return s.linkOf(b) == nil })
		}},
	} {
		fmt.Fprintf(s.w, "\n%d. %s\n", i+1, step.title)
		err := step.act()
		if err == nil {
			err = s.sendAndCount(ctx)
		}
		if err != nil {
			return fmt.Errorf("step %d of the demo: %w", i+1, err)
		}
	}
	refused := s.hub.Counters()
	fmt.Fprintf(s.w, "\nThe hub dropped %d datagrams from %v. At every step, each peer got just its own channels.\n", refused.Stranger, refused.LastStranger)
	return nil
}

func (p *peer) join(g netip.Addr) error {
	p.groups = append(p.groups, g)
	return p.conn.JoinSourceSpecificGroup(stack.NIC, g, sourceA)
}

func (s *hubStory) sendAndCount(ctx context.Context) (err error) {
	before := map[*peer]int{}
	for _, p := range s.viewers {
		if err := await(ctx, "the hub to hear of the change", func() bool { return s.agrees(p, group) && s.agrees(p, otherGroup) }); err != nil {
			return err
		}
		before[p] = s.sentTo(p)
	}
	for _, g := range slices.Repeat([]netip.Addr{group, otherGroup}, burst) {
		if _, err := s.studio.conn.WriteToUDPAddrPort([]byte("tapmld demo"), netip.AddrPortFrom(g, port)); err != nil {
			return err
		}
	}

	read := map[*peer]int{}
	for _, p := range s.viewers {
		read[p] = p.read(burst * len(p.groups))
	}
	for _, p := range s.viewers {
		sent, want := s.sentTo(p)-before[p], burst*len(p.groups)
		fmt.Fprintf(s.w, "   %v: %2d through the VPN, %2d received; it %s\n", p.address, sent, read[p], s.standing(p))
		if sent != want || read[p] != want {
			err = fmt.Errorf("%d datagrams should have come to %v", want, p.address)
		}
	}
	return err
}

func (s *hubStory) standing(p *peer) string {
	switch {
	case s.linkOf(p) == nil:
		return "is not a peer"
	case len(p.groups) == 0:
		return "wants nothing"
	case len(p.groups) == 1:
		return fmt.Sprintf("wants %v", p.groups[0])
	default:
		return fmt.Sprintf("wants %v and %v", p.groups[0], p.groups[1])
	}
}

// read counts datagrams until no more come. It waits longer for those that are due.
func (p *peer) read(due int) (n int) {
	for payload := make([]byte, 64); ; n++ {
		wait := quiet / 10
		if n < due {
			wait = 3 * quiet
		}
		_ = p.conn.SetReadDeadline(time.Now().Add(wait)) // It fails only if Read does too.
		if _, err := p.conn.Read(payload); err != nil {
			return n
		}
	}
}

// linkOf returns nil if the hub does not know the peer.
func (s *hubStory) linkOf(p *peer) *stack.GatewayLink {
	for _, known := range s.hub.Peers() {
		if known.Addr == p.address {
			return known.Link
		}
	}
	return nil
}

// agrees reports whether the hub has it right that p gets a group, or does not.
func (s *hubStory) agrees(p *peer, g netip.Addr) bool {
	link := s.linkOf(p)
	return slices.Contains(p.groups, g) == (link != nil && link.Router().Wants(sourceA, g))
}

func (s *hubStory) sentTo(p *peer) int {
	if link := s.linkOf(p); link != nil {
		return int(link.Counters().Forwarded)
	}
	return 0
}

func await(ctx context.Context, what string, done func() bool) error {
	for deadline := time.Now().Add(20 * time.Second); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if done() {
			return nil
		} else if time.Now().After(deadline) {
			return fmt.Errorf("waited in vain for %s", what)
		}
	}
	return errors.New("interrupted")
}
