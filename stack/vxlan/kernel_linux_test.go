package vxlan

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/tapmld/tapmld/stack"
)

func TestAnOrdinarySocketIsWrittenWithRawCalls(t *testing.T) {
	for _, at := range []string{"127.0.0.1:0", "[::1]:0"} {
		t.Run(at, func(t *testing.T) {
			conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(at)))
			if err != nil {
				t.Skipf("this machine has no such loopback address: %v", err)
			}
			defer conn.Close()
			s, _ := newSocket(conn)
			self, b := s.local, make([]byte, 9)
			to := s.destinationOf(self.Addr())
			write := func(datagram []byte) error {
				_, err := s.kernel.write(batchOf(datagram), to)
				return err
			}
			if err := write([]byte("frame")); err != nil || conn.SetReadDeadline(time.Now().Add(30*time.Second)) != nil {
				t.Fatal(err)
			}
			if n, from, err := conn.ReadFromUDPAddrPort(b); string(b[:n]) != "frame" || from != self {
				t.Errorf("read %q from %v, error %v", b[:n], from, err)
			}
			if write(make([]byte, 1<<16)) == nil || conn.Close() != nil || write(b) == nil {
				t.Error("a write that failed was taken for sent")
			}
		})
	}
}

func TestSiblingsSendFromTheHubsPortAndGoWithTheirPeers(t *testing.T) {
	listen := func(at string) *net.UDPConn {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(at)))
		if err != nil || conn.SetReadDeadline(time.Now().Add(30*time.Second)) != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	sockets := func() int {
		entries, _ := os.ReadDir("/proc/self/fd")
		return len(entries)
	}
	conn := listen("127.0.0.1:0")
	at := addrPortOf(conn.LocalAddr())
	peer := listen(fmt.Sprint("127.0.0.2:", at.Port()))
	gateway, err := stack.NewGateway(stack.GatewayOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer gateway.Close()

	before := sockets()
	var options HubOptions
	for a := netip.MustParseAddr("127.0.0.2"); len(options.Allow) < 20; a = a.Next() {
		options.Allow = append(options.Allow, netip.PrefixFrom(a, 32))
	}
	h, err := NewHub(gateway, conn, options)
	if err != nil {
		t.Fatal(err)
	}
	defer h.Close()
	if _, from, err := peer.ReadFromUDPAddrPort(make([]byte, 2000)); from != at || sockets() < before+20 {
		t.Fatalf("the Query came from %v, error %v; %d sockets were added", from, err, sockets()-before)
	}
	for range 50 { // Each comes from another port, so Linux would spread them over the siblings.
		if _, err := listen("127.0.0.2:0").WriteToUDPAddrPort([]byte("no frame"), at); err != nil {
			t.Fatal(err)
		}
	}
	for deadline := time.Now().Add(30 * time.Second); h.Counters().Malformed != 50; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the hub counts %+v", h.Counters())
		}
	}
	h.Close()
	for deadline := time.Now().Add(30 * time.Second); sockets() != before+50-1; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d sockets are left", sockets()-(before+50-1))
		}
	}
}

func TestASearchCostsNoDatagramThatArrives(t *testing.T) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	gateway, gatewayErr := stack.NewGateway(stack.GatewayOptions{})
	if err != nil || gatewayErr != nil {
		t.Fatal(err, gatewayErr)
	}
	defer gateway.Close()
	h, err := NewHub(gateway, conn, HubOptions{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/23")}})
	peer, peerErr := net.Dial("udp", conn.LocalAddr().String())
	if err != nil || peerErr != nil {
		t.Fatal(err, peerErr)
	}
	defer h.Close()
	defer peer.Close()
	for start, sent := time.Now(), uint64(0); time.Since(start) < 2*time.Second; {
		for range 100 { // These fit any receive buffer.
			if _, err := peer.Write([]byte("no frame")); err != nil {
				t.Fatal(err)
			}
		}
		for sent += 100; h.Counters().Malformed != sent; runtime.Gosched() {
			if time.Since(start) > 30*time.Second {
				t.Fatalf("%d of %d datagrams came", h.Counters().Malformed, sent)
			}
		}
	}
}
