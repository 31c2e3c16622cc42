package mldproto_test

import (
	"errors"
	"math/rand"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// playUDPCalls makes random calls on two endpoints, and notes every result and
// what each then receives.
func playUDPCalls(h *host, n *notes, network tcpip.NetworkProtocolNumber, r *rand.Rand) {
	mapped := func(a tcpip.Address) tcpip.Address {
		return tcpip.AddrFromSlice(append([]byte{10: 0xff, 11: 0xff}, a.AsSlice()...))
	}
	locals := []tcpip.Address{{}, {}, address(ourLinkLocal), address("G"), address("f"), ourIPv4, mapped(ourIPv4), mapped(header.IPv4Any)}
	remotes := []tcpip.Address{address("a"), address("b"), peerIPv4, mapped(peerIPv4)}
	remote := func() *tcpip.FullAddress { return &tcpip.FullAddress{Addr: remotes[r.Intn(len(remotes))], Port: 4000} }
	group := tcpip.MembershipOption{NIC: nic, MulticastAddr: address("G")}
	var eps [2]tcpip.Endpoint
	for i := range eps {
		var err tcpip.Error
		eps[i], err = h.stack.NewEndpoint(udp.ProtocolNumber, network, new(waiter.Queue))
		must(h, err)
		defer eps[i].Close()
		eps[i].SocketOptions().SetReuseAddress(r.Intn(4) > 0)
		eps[i].SocketOptions().SetV6Only(r.Intn(4) == 0)
		must(h, eps[i].SocketOptions().SetBindToDevice(int32(r.Intn(4)/3)))
	}
	for range 12 {
		switch ep := eps[r.Intn(2)]; r.Intn(8) {
		case 0, 1, 2:
			n.add("bind", ep.Bind(tcpip.FullAddress{Addr: locals[r.Intn(len(locals))], Port: port}))
		case 3:
			n.add("connect", ep.Connect(*remote()))
		case 4:
			n.add("disconnect", ep.Disconnect())
		case 5:
			n.add(ep.Write(strings.NewReader("x"), tcpip.WriteOptions{To: remote()}))
		case 6:
			n.add("join", ep.SetSockOpt((*tcpip.AddMembershipOption)(&group)))
		default:
			n.add("leave", ep.SetSockOpt((*tcpip.RemoveMembershipOption)(&group)))
		}
		h.flood("G")
		h.flood(ourLinkLocal)
		h.injectAny(ipv4Datagram("v4"))
		n.add(eps[0].State(), drain(eps[0]), eps[1].State(), drain(eps[1]))
	}
}

// unbound returns a new endpoint with its filters.
func (h *host) unbound() (tcpip.Endpoint, *mldproto.Filters) {
	h.Helper()
	ep, stackErr := h.stack.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
	must(h, stackErr)
	h.Cleanup(ep.Close)
	ep.SocketOptions().SetReuseAddress(true)
	filters, err := mldproto.FiltersOf(ep)
	mldtest.Must(h, err)
	return ep, filters
}

// floodPort is flood for the port that ep has.
func (h *host) floodPort(ep tcpip.Endpoint, group string) string {
	local, err := ep.GetLocalAddress()
	must(h, err)
	for _, source := range []string{"a", "b", "c"} {
		h.inject(datagramTo(source, group, local.Port, []byte(source)))
	}
	return strings.Join(drain(ep), " ")
}

func TestAFilterHoldsThroughBindConnectAndClose(t *testing.T) {
	peer := func(name string) tcpip.FullAddress { return tcpip.FullAddress{Addr: address(name), Port: 4000} }
	for name, bind := range map[string]func(tcpip.Endpoint) tcpip.Error{
		"bind":         func(ep tcpip.Endpoint) tcpip.Error { return ep.Bind(tcpip.FullAddress{Port: port}) },
		"bind a group": func(ep tcpip.Endpoint) tcpip.Error { return ep.Bind(tcpip.FullAddress{Addr: address("G"), Port: port}) },
		"autobind": func(ep tcpip.Endpoint) tcpip.Error {
			to := peer("f")
			_, err := ep.Write(strings.NewReader("x"), tcpip.WriteOptions{To: &to})
			return err
		},
		"preflight": func(ep tcpip.Endpoint) tcpip.Error {
			to := peer("f")
			preflight, _ := ep.(tcpip.EndpointWithPreflight)
			return preflight.Preflight(tcpip.WriteOptions{To: &to})
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, setup{})
			other := h.given("G", "EX")
			ep, filters := h.unbound()
			mldtest.Must(t, filters.SetFilter(nic, ip("G"), filterOf("EX b")))
			must(t, bind(ep))
			got := []string{h.floodPort(ep, "G")}
			for _, name := range []string{"b", "a", "a"} {
				must(t, ep.Connect(peer(name)))
				got = append(got, h.floodPort(ep, "G"))
			}
			if ep.Connect(tcpip.FullAddress{NIC: 9, Addr: address("b"), Port: 4000}) == nil {
				t.Fatal("connected through a NIC that is not there")
			}
			got = append(got, h.floodPort(ep, "G"))
			must(t, ep.Disconnect())
			mldtest.Equal(t, "datagrams", append(got, h.floodPort(ep, "G")), []string{"a c", "", "a", "a", "a", "a c"})

			mldtest.Must(t, other.Close())
			h.wait(time.Minute)
			ep.Close()
			h.sends(time.Minute, twice("TO_IN(G)")...)
			mldtest.Equal(t, "endpoints left", len(h.stack.RegisteredEndpoints()), 0)
			wantError(t, "a join after Close", filters.JoinGroup(nic, ip("G")), syscall.EBADF)
		})
	}
}

// hasty is an endpoint for which datagrams come the moment that it has registered.
type hasty struct {
	tcpip.Endpoint
	link *link
}

func (e hasty) Bind(local tcpip.FullAddress) tcpip.Error {
	defer e.link.flood("G")
	return e.Endpoint.Bind(local)
}

func (e hasty) Connect(remote tcpip.FullAddress) tcpip.Error {
	defer e.link.flood("G")
	return e.Endpoint.Connect(remote)
}

func (e hasty) Disconnect() tcpip.Error {
	defer e.link.flood("G")
	return e.Endpoint.Disconnect()
}

func TestNothingUnwantedSlipsInWhileAnEndpointBinds(t *testing.T) {
	h := newHost(t, setup{udp: udp.NewProtocol})
	h.given("G", "EX")
	stock, stackErr := h.stack.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
	must(t, stackErr)
	stock.SocketOptions().SetReuseAddress(true)
	ep, err := mldproto.AdoptUDP(h.stack, hasty{stock, h.link})
	mldtest.Must(t, err)
	filters, err := mldproto.FiltersOf(ep)
	mldtest.Must(t, err)
	mldtest.Must(t, filters.JoinSourceSpecificGroup(nic, ip("G"), ip("a")))

	must(t, ep.Bind(tcpip.FullAddress{Port: port}))
	must(t, ep.Connect(tcpip.FullAddress{Addr: address("b"), Port: 4000}))
	must(t, ep.Disconnect())
	mldtest.Equal(t, "datagrams", h.floodPort(ep, "G"), "a")
}

func TestMulticastAll(t *testing.T) {
	h := newHost(t, setup{})
	h.given("G", "IN a b")
	ep, filters := h.unbound()
	must(t, ep.Bind(tcpip.FullAddress{Port: port}))
	mldtest.Equal(t, "by default", []any{filters.MulticastAll(), h.floodPort(ep, "G")}, []any{true, "a b"})
	filters.SetMulticastAll(false)
	mldtest.Equal(t, "when off", []any{filters.MulticastAll(), h.floodPort(ep, "G"), h.floodPort(ep, ourLinkLocal)}, []any{false, "", "a b c"})

	filters.SetMulticastAll(true)
	must(t, ep.SetSockOpt(&tcpip.AddMembershipOption{MulticastAddr: address("G")}))
	mldtest.Must(t, filters.ExcludeSourceSpecificGroup(nic, ip("G"), ip("a")))
	mldtest.Equal(t, "with a filter of its own", h.floodPort(ep, "G"), "b c")
}

func TestNICZeroIsChosenByTheRoutes(t *testing.T) {
	h := newHost(t, setup{})
	second := h.addNIC(2, ourMAC) // It has no address, which a join does not need.
	h.stack.AddRoute(tcpip.Route{Destination: address("G").WithPrefix().Subnet(), NIC: 2})
	_, filters := h.unbound()
	mldtest.Must(t, errors.Join(filters.JoinGroup(0, ip("G")), filters.JoinGroup(0, ip("H"))))
	h.sends(time.Minute, twice("TO_EX(H)")...)
	h.decode(h.clock.NowMonotonic(), second.take()).Want(t, twice("TO_EX(G)")...)

	h.stack.SetRouteTable(nil) // A group that is joined is still found.
	mldtest.Must(t, filters.LeaveGroup(0, ip("H")))
	h.sends(time.Minute, twice("TO_IN(H)")...)
	wantError(t, "a join with no route", filters.JoinGroup(0, ip("H")), syscall.ENODEV)
}

func TestErrorsAreLinuxErrnosToo(t *testing.T) {
	h := newHost(t, setup{mld: mldproto.Options{Limits: mldproto.Limits{MaxSources: 1}}})
	_, f := h.unbound()
	g, other := ip("G"), ip("H")
	mldtest.Must(t, f.JoinSourceSpecificGroup(nic, g, ip("a")))
	for want, errs := range map[syscall.Errno][]error{
		syscall.EADDRINUSE: {f.JoinGroup(nic, g)},
		syscall.EADDRNOTAVAIL: {
			f.LeaveGroup(nic, other), f.LeaveGroup(9, g), f.JoinSourceSpecificGroup(nic, g, ip("a")), f.LeaveSourceSpecificGroup(nic, g, ip("b")),
		},
		syscall.EINVAL: {
			f.JoinGroup(nic, ip("a")), f.ExcludeSourceSpecificGroup(nic, g, ip("b")), f.LeaveSourceSpecificGroup(nic, other, ip("a")),
		},
		syscall.ENODEV:  {f.JoinGroup(9, g)},
		syscall.ENOBUFS: {f.JoinSourceSpecificGroup(nic, g, ip("b"))},
	} {
		for _, err := range errs {
			var got syscall.Errno
			if !errors.As(err, &got) || got != want {
				t.Errorf("%v: errno %d, want %d", err, got, want)
			}
		}
	}
}

func TestAGonetSocketHasFilters(t *testing.T) {
	h := newHost(t, setup{})
	h.given("H", "EX")
	conn, err := gonet.DialUDP(h.stack, &tcpip.FullAddress{Port: 7}, nil, ipv6.ProtocolNumber)
	mldtest.Must(t, err)
	filters, err := mldproto.FiltersAt(h.stack, conn.LocalAddr())
	mldtest.Must(t, err)
	mldtest.Must(t, filters.JoinSourceSpecificGroup(nic, ip("H"), ip("b")))
	for _, source := range []string{"a", "b"} {
		h.inject(datagramTo(source, "H", 7, []byte(source)))
	}
	b := make([]byte, 9)
	n, err := conn.Read(b)
	mldtest.Must(t, errors.Join(err, conn.Close()))
	mldtest.Equal(t, "first datagram", string(b[:n]), "b")
	_, err = mldproto.FiltersAt(h.stack, conn.LocalAddr())
	wantError(t, "a closed socket", err, mldproto.ErrNoFilters)
}

// forward makes the stack give each unclaimed flow an endpoint of a udp.Forwarder.
func (h *host) forward(created func(tcpip.Endpoint)) {
	// The handler's type differs between versions of gVisor.
	newForwarder := reflect.ValueOf(udp.NewForwarder)
	handlerType := newForwarder.Type().In(1)
	handler := reflect.MakeFunc(handlerType, func(args []reflect.Value) []reflect.Value {
		request, _ := args[0].Interface().(*udp.ForwarderRequest)
		if ep, err := request.CreateEndpoint(new(waiter.Queue)); err == nil {
			created(ep)
		}
		return []reflect.Value{reflect.ValueOf(true)}[:handlerType.NumOut()]
	})
	forwarder, _ := newForwarder.Call([]reflect.Value{reflect.ValueOf(h.stack), handler})[0].Interface().(*udp.Forwarder)
	h.stack.SetTransportProtocolHandler(udp.ProtocolNumber, forwarder.HandlePacket)
}

func TestAForwardersEndpointHasFilters(t *testing.T) {
	h := newHost(t, setup{})
	must(t, h.join("G"))
	var ep tcpip.Endpoint
	h.forward(func(created tcpip.Endpoint) {
		_, err := mldproto.FiltersOf(created)
		wantError(t, "before it is adopted", err, mldproto.ErrNoFilters)
		ep, err = mldproto.AdoptUDP(h.stack, created)
		mldtest.Must(t, err)
	})
	send := func(payload string) { h.inject(datagram("a", "G", []byte(payload))) }
	send("first")
	send("second")
	filters, err := mldproto.FiltersOf(ep)
	mldtest.Must(t, err)
	mldtest.Must(t, filters.SetFilter(nic, ip("G"), filterOf("EX a")))
	send("blocked")
	mldtest.Equal(t, "datagrams", drain(ep), []string{"first", "second"})
	ep.Close()
	mldtest.Equal(t, "endpoints left", len(h.stack.RegisteredEndpoints()), 0)
}

// foreignUDP is someone else's wrapper of a UDP protocol's endpoints.
type foreignUDP struct {
	stack.TransportProtocol
	wrap func(tcpip.Endpoint) tcpip.Endpoint
}

func (p foreignUDP) NewEndpoint(network tcpip.NetworkProtocolNumber, queue *waiter.Queue) (tcpip.Endpoint, tcpip.Error) {
	ep, err := p.TransportProtocol.NewEndpoint(network, queue)
	return p.wrap(ep), err
}

func underWrapper(inner stack.TransportProtocolFactory, wrap func(tcpip.Endpoint) tcpip.Endpoint) setup {
	return setup{udp: func(s *stack.Stack) stack.TransportProtocol { return foreignUDP{inner(s), wrap} }}
}

// lookalike passes for the endpoint that netstack registers, and is not.
type lookalike struct {
	tcpip.Endpoint
}

func (lookalike) HandlePacket(stack.TransportEndpointID, *stack.PacketBuffer) {}
func (lookalike) HandleError(stack.TransportError, *stack.PacketBuffer)       {}

// secretive shares nothing with the endpoint that it wraps.
type secretive struct {
	tcpip.Endpoint
	options *tcpip.SocketOptions
}

func (s secretive) SocketOptions() *tcpip.SocketOptions { return s.options }

func TestAConnFiltersOnAnyUDP(t *testing.T) {
	plain := func(ep tcpip.Endpoint) tcpip.Endpoint { return struct{ tcpip.Endpoint }{ep} }
	alike := func(ep tcpip.Endpoint) tcpip.Endpoint { return lookalike{ep} }
	for name, s := range map[string]setup{
		"netstack's":            {udp: udp.NewProtocol},
		"netstack's, wrapped":   underWrapper(udp.NewProtocol, plain),
		"netstack's, lookalike": underWrapper(udp.NewProtocol, alike),
		"ours, wrapped":         underWrapper(mldproto.NewUDPProtocol, plain),
		"ours, lookalike":       underWrapper(mldproto.NewUDPProtocol, alike),
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, s)
			all, onlyA, plain := h.given("G", "EX"), h.given("G", "IN a"), h.plainSocket()
			h.flood("G")
			mldtest.Equal(t, "datagrams", []string{received(all), received(onlyA), strings.Join(drain(plain), " ")}, []string{"a b c", "a", "a b c"})
			plain.Close()
			h.flood(ourLinkLocal)
			mldtest.Equal(t, "unicast, for either Conn", len(onlyA.Drain())+len(all.Drain()), 3)
			mldtest.Must(t, errors.Join(all.Close(), onlyA.Close()))
			mldtest.Equal(t, "endpoints left", len(h.stack.RegisteredEndpoints()), 0)
		})
	}
}

func TestAConnThatCannotFilterIsRefused(t *testing.T) {
	h := newHost(t, underWrapper(udp.NewProtocol, func(ep tcpip.Endpoint) tcpip.Endpoint {
		options := new(tcpip.SocketOptions)
		options.InitHandler(new(tcpip.DefaultSocketOptionsHandler), nil, nil, nil)
		return secretive{ep, options}
	}))
	_, err := mldproto.ListenUDP(h.stack, port)
	wantError(t, "listen", err, mldproto.ErrNoFilters)
	mldtest.Equal(t, "endpoints left", len(h.stack.RegisteredEndpoints()), 0)
}
