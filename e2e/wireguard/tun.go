package main

import (
	"context"
	"os"
	"sync/atomic"

	"golang.zx2c4.com/wireguard/tun"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

const mtu = 1420

// netstackTUN is a tun.Device whose other side is a netstack link. The one in
// wireguard-go's own netstack package hides its stack and fixes its protocols.
type netstackTUN struct {
	link      *channel.Endpoint
	events    chan tun.Event
	datagrams atomic.Int64 // UDP packets that came out of the tunnel
}

func newTUN() *netstackTUN {
	return &netstackTUN{link: channel.New(1024, mtu, ""), events: make(chan tun.Event)}
}

// Read takes a packet from the stack, for the tunnel.
func (t *netstackTUN) Read(buffers [][]byte, sizes []int, offset int) (int, error) {
	pkt := t.link.ReadContext(context.Background())
	if pkt == nil {
		return 0, os.ErrClosed
	}
	defer pkt.DecRef()
	packet := pkt.ToView()
	defer packet.Release()
	sizes[0] = copy(buffers[0][offset:], packet.AsSlice())
	return 1, nil
}

// Write gives the stack packets from the tunnel.
func (t *netstackTUN) Write(buffers [][]byte, offset int) (int, error) {
	for _, b := range buffers {
		if ip := header.IPv6(b[offset:]); ip.IsValid(len(ip)) {
			if ip.TransportProtocol() == header.UDPProtocolNumber {
				t.datagrams.Add(1)
			}
			pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(ip)})
			t.link.InjectInbound(header.IPv6ProtocolNumber, pkt)
			pkt.DecRef()
		}
	}
	return len(buffers), nil
}

func (t *netstackTUN) Close() error {
	t.link.Close()
	close(t.events)
	return nil
}

func (t *netstackTUN) Events() <-chan tun.Event { return t.events }
func (t *netstackTUN) File() *os.File           { return nil }
func (t *netstackTUN) MTU() (int, error)        { return mtu, nil }
func (t *netstackTUN) Name() (string, error)    { return "netstack", nil }
func (t *netstackTUN) BatchSize() int           { return 1 }
