package main

import (
	"cmp"
	bin "encoding/binary"
	"encoding/json"
	"errors"
	"log"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/fdbased"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/tapdev"
)

const (
	nic        tcpip.NICID = 1
	tap                    = "tap0"
	port                   = "eth0"
	ownMAC                 = "\x02\x00\x00\x00\x00\x02"
	readBuffer             = 4 << 20 // as in the binary
	noLimit                = 1 << 24
)

var (
	querier, ownAddress = netip.MustParseAddr("fe80::1"), netip.MustParseAddr("fe80::2")
	channelGroup        = netip.MustParseAddr("ff3e::1234")
)

// series returns a function for the addresses from base on.
func series(base string) func(i int) netip.Addr {
	first := netip.MustParseAddr(base).As16()
	return func(i int) netip.Addr {
		b := first
		bin.BigEndian.PutUint32(b[12:], bin.BigEndian.Uint32(b[12:])+uint32(i))
		return netip.AddrFrom16(b)
	}
}

var nthGroup, nthSource = series("ff05::1:0"), series("2001:db8::1:0")

func address(a netip.Addr) tcpip.Address { return tcpip.AddrFrom16(a.As16()) }

func ok(err tcpip.Error) {
	if err != nil {
		log.Panic(err)
	}
}

// newStack makes the same stack for both subjects, but for its IPv6 and UDP.
func newStack(s subject, link stack.LinkEndpoint, own netip.Addr) *stack.Stack {
	protocol := ipv6.NewProtocolWithOptions(ipv6.Options{MLD: ipv6.MLDOptions{Enabled: true}})
	udpProtocol := udp.NewProtocol
	if s == library {
		udpProtocol = mldproto.NewUDPProtocol
		protocol = must(mldproto.NewProtocolWithOptions(ipv6.Options{}, mldproto.Options{Limits: mldproto.Limits{MaxGroups: noLimit, MaxSources: noLimit}}))
	}
	netstack := stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{protocol},
		TransportProtocols: []stack.TransportProtocolFactory{udpProtocol, tcp.NewProtocol},
	})
	ok(netstack.CreateNIC(nic, link))
	ok(netstack.AddProtocolAddress(nic, tcpip.ProtocolAddress{Protocol: ipv6.ProtocolNumber, AddressWithPrefix: address(own).WithPrefix()}, stack.AddressProperties{}))
	return netstack
}

// addTAP makes a TAP, with a queue of that many frames towards its owner.
func addTAP(name string, queue int) {
	check(lab.AddTAP(name))
	check(lab.OnLink(name, func(link netlink.Link) error { return netlink.LinkSetTxQLen(link, queue) }))
	check(lab.SetUp(name, true))
}

// device is a kind of link between the sender and the subject. The sender always
// writes to the link named tap.
type device struct {
	add      func()
	flags    []string // for the binary
	newStack func(subject) *stack.Stack
}

var (
	tapDevice  = device{func() { addTAP(tap, 1000) }, []string{"--tap", tap}, newTAPStack}
	vethDevice = device{addVeth, []string{"--interface", port}, func(s subject) *stack.Stack {
		return newStack(s, must(tapdev.OpenInterface(port, tapdev.Options{})), ownAddress)
	}}
)

func addVeth() {
	check(cmp.Or(lab.AddVeth(port, tap), lab.SetUp(port, true), lab.SetUp(tap, true), lab.AwaitRunning(port), lab.AwaitRunning(tap)))
}

// newTAPStack runs a subject on the TAP with its own link endpoint.
func newTAPStack(s subject) *stack.Stack {
	var link stack.LinkEndpoint
	if s == library {
		link = must(tapdev.Open(tap, tapdev.Options{}))
	} else {
		file := must(lab.OpenTAP(tap))
		defer file.Close()
		link = must(fdbased.New(&fdbased.Options{FDs: []int{must(unix.Dup(int(file.Fd())))}, MTU: 1500, EthernetHeader: true, Address: ownMAC}))
	}
	check(lab.AwaitRunning(tap))
	return newStack(s, link, ownAddress)
}

// socket is a UDP socket of either subject, used in its leanest way.
type socket struct {
	join func(group netip.Addr)
	read func(b []byte) int
}

func newSocket(s subject, netstack *stack.Stack) socket {
	if s != library {
		return newPlainSocket(netstack)
	}
	conn := must(mldproto.ListenUDP(netstack, lab.Port))
	check(conn.SetReadBuffer(readBuffer))
	return socket{
		join: func(group netip.Addr) { check(conn.JoinGroup(nic, group)) },
		read: func(b []byte) int {
			n, _, err := conn.ReadDatagram(b)
			check(err)
			return n
		},
	}
}

func newPlainSocket(netstack *stack.Stack) socket {
	var queue waiter.Queue
	ep, err := netstack.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, &queue)
	ok(err)
	ep.SocketOptions().SetReceiveBufferSize(readBuffer, true)
	ok(ep.Bind(tcpip.FullAddress{Port: lab.Port}))
	entry, readable := waiter.NewChannelEntry(waiter.ReadableEvents)
	queue.EventRegister(&entry)
	var w tcpip.SliceWriter
	return socket{
		// Stack.JoinGroup spares stock netstack the socket's own record of the join.
		join: func(group netip.Addr) { ok(netstack.JoinGroup(ipv6.ProtocolNumber, nic, address(group))) },
		read: func(b []byte) int {
			for w = b; ; <-readable {
				if result, err := ep.Read(&w, tcpip.ReadOptions{NeedRemoteAddr: true}); err == nil {
					return result.Count
				}
			}
		},
	}
}

// instance is the binary, running on the TAP.
type instance struct {
	*exec.Cmd
	control string
}

func startBinary(args ...string) instance {
	control := filepath.Join(filepath.Dir(os.Getenv(binaryVariable)), "control")
	_ = os.Remove(control) // An earlier run's, if any.
	cmd := exec.Command(os.Getenv(binaryVariable), append(args, "--control", control, "--log-level", "error")...)
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
	check(cmd.Start())
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(control); !errors.Is(err, os.ErrNotExist) {
			return instance{cmd, control}
		}
		verify(time.Now().Before(deadline), "the binary does not start")
	}
}

func (in instance) received() int {
	var status struct{ Sockets []struct{ Received int } }
	check(json.Unmarshal(must(exec.Command(in.Path, "show", "--json", "--control", in.control).Output()), &status))
	return status.Sockets[0].Received
}

func (in instance) stop() {
	check(in.Process.Signal(os.Interrupt))
	check(in.Wait())
}
