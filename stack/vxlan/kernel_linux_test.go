package vxlan

import (
	"net"
	"net/netip"
	"testing"
	"time"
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
			if err := s.kernel.write([]byte("frame"), to); err != nil || conn.SetReadDeadline(time.Now().Add(30*time.Second)) != nil {
				t.Fatal(err)
			}
			if n, from, err := conn.ReadFromUDPAddrPort(b); string(b[:n]) != "frame" || from != self {
				t.Errorf("read %q from %v, error %v", b[:n], from, err)
			}
			if s.kernel.write(make([]byte, 1<<16), to) == nil || conn.Close() != nil || s.kernel.write(b, to) == nil {
				t.Error("a write that failed was taken for sent")
			}
		})
	}
}
