package main

import (
	"bytes"
	"io"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/link/pipe"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
)

// The jobs in this file need no device. Each compares its subjects in one process.

const tcpChunk = 64_000

// pairs is how many pairs of stacks share each subject's work. One TCP connection
// can be a few percent faster than its twin for all its life.
const pairs = 16

func measureUnicast(_ subject, scale int) figures {
	datagrams, streams := map[string]func(int){}, map[string]func(int){}
	var udpWork, tcpWork [3][pairs]func(int)
	for pair := range pairs {
		for k, s := range []subject{library, stock, stock} {
			one, two := pipe.New("", "", 1500)
			client, server := newStack(s, one, querier), newStack(s, two, ownAddress)
			udpWork[k][pair], tcpWork[k][pair] = unicastUDP(client, server), unicastTCP(client, server)
		}
	}
	for k, name := range []string{"our", "stock", "control"} {
		datagrams[name+" UDP"] = func(i int) { udpWork[k][i/100%pairs](i) }
		streams[name+" TCP"] = func(i int) { tcpWork[k][i/4%pairs](i) }
	}
	f := inTurns(1000*scale, 100, datagrams)
	for name, nanoseconds := range inTurns(500*scale, 4, streams) {
		f[name] = nanoseconds / (tcpChunk / 1000)
	}
	return f
}

var serverAddress = tcpip.FullAddress{NIC: nic, Addr: address(ownAddress), Port: lab.Port}

func unicastUDP(client, server *stack.Stack) func(int) {
	in := newPlainSocket(server)
	out, err := client.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
	ok(err)
	ok(out.Connect(serverAddress))
	payload, reader := make([]byte, payloadSize), new(bytes.Reader)
	return func(int) {
		reader.Reset(payload)
		_, err := out.Write(reader, tcpip.WriteOptions{})
		ok(err)
		verify(in.read(payload) == payloadSize, "a short datagram")
	}
}

func unicastTCP(client, server *stack.Stack) func(int) {
	listener := must(gonet.ListenTCP(server, serverAddress, ipv6.ProtocolNumber))
	out := must(gonet.DialTCP(client, serverAddress, ipv6.ProtocolNumber))
	in, chunk := must(listener.Accept()), make([]byte, tcpChunk)
	return func(int) {
		must(out.Write(chunk))
		must(io.ReadFull(in, chunk))
	}
}

// injector gives a link datagrams from sources that are spread over a list.
func injector(link *channel.Endpoint, firstSource, sources int) func(int) {
	packets := make([][]byte, 64)
	for i := range packets {
		packets[i] = lab.Datagram(nthSource(firstSource+i*sources/len(packets)), channelGroup, make([]byte, payloadSize))[14:]
	}
	return func(i int) { inject(link, packets[i%len(packets)]) }
}

func inject(link *channel.Endpoint, packet []byte) {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(packet)})
	link.InjectInbound(ipv6.ProtocolNumber, pkt)
	pkt.DecRef()
}

func measureFilter(_ subject, sources int) figures {
	const rounds, calls = 100, 1000
	work, payload := map[string]func(int){}, make([]byte, 2048)
	var interfaceOfMany *mldproto.Interface
	for name, n := range map[string]int{"one": 1, "many": sources} {
		link := channel.New(0, 1500, "")
		netstack, list := newStack(library, link, ownAddress), make([]netip.Addr, n)
		for i := range list {
			list[i] = nthSource(i)
		}
		conn, inject := must(mldproto.ListenUDP(netstack, lab.Port)), injector(link, 0, n)
		check(conn.SetFilter(nic, channelGroup, mldproto.Include(list...)))
		work[name] = func(i int) {
			inject(i)
			n, _, err := conn.ReadDatagram(payload)
			verify(err == nil && n == payloadSize, "a datagram was not delivered")
		}
		if name == "many" {
			work["drop"], interfaceOfMany = injector(link, n, n), must(mldproto.InterfaceOf(netstack, nic))
		}
	}
	link := channel.New(0, 1500, "")
	socket, inject := newSocket(stock, newStack(stock, link, ownAddress)), injector(link, 0, 1)
	socket.join(channelGroup)
	work["stock"] = func(i int) {
		inject(i)
		verify(socket.read(payload) == payloadSize, "a datagram was not delivered")
	}

	f := inTurns(rounds, calls, work)
	verify(interfaceOfMany.Counters().DatagramsFiltered == rounds*calls, "not all unwanted datagrams were dropped")
	return f
}

// measureChange gives each socket ten sources of its own. One socket then joins
// and leaves another, which changes the interface's state each time.
func measureChange(_ subject, sockets int) figures {
	work, interfaces := map[string]func(int){}, []*mldproto.Interface{}
	for name, n := range map[string]int{"few": 10, "many": sockets} {
		netstack := newStack(library, channel.New(0, 1500, ""), ownAddress)
		var conn *mldproto.Conn
		for i := range 10 * n {
			if i%10 == 0 {
				conn = must(mldproto.ListenUDP(netstack, lab.Port))
			}
			check(conn.JoinSourceSpecificGroup(nic, channelGroup, nthSource(1+i)))
		}
		interfaces = append(interfaces, must(mldproto.InterfaceOf(netstack, nic)))
		work[name] = func(i int) {
			if i%2 == 0 {
				check(conn.JoinSourceSpecificGroup(nic, channelGroup, nthSource(0)))
			} else {
				check(conn.LeaveSourceSpecificGroup(nic, channelGroup, nthSource(0)))
			}
		}
	}
	time.Sleep(1200 * time.Millisecond) // Let the first Reports finish.
	before := []uint64{interfaces[0].Counters().ReportsSent, interfaces[1].Counters().ReportsSent}
	f := inTurns(100, 4000, work)
	for i, mld := range interfaces {
		verify(mld.Counters().ReportsSent > before[i], "no change was reported")
	}
	return f
}
