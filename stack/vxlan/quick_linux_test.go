//go:build !386 && !s390x

package vxlan

import (
	"net"
	"net/netip"
	"testing"
	"time"
)

func TestAnOrdinarySocketIsWrittenQuickly(t *testing.T) {
	for _, at := range []string{"127.0.0.1:0", "[::1]:0"} {
		t.Run(at, func(t *testing.T) {
			conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(at)))
			if err != nil {
				t.Skipf("this machine has no such loopback address: %v", err)
			}
			defer conn.Close()
			w, self, b := newQuickWriter(conn), addrPortOf(conn.LocalAddr()), make([]byte, 9)
			if !w.try([]byte("frame"), self) || conn.SetReadDeadline(time.Now().Add(30*time.Second)) != nil {
				t.Fatal("the write was left to package net")
			}
			if n, from, err := conn.ReadFromUDPAddrPort(b); string(b[:n]) != "frame" || from != self {
				t.Errorf("read %q from %v, error %v", b[:n], from, err)
			}
			if w.try(make([]byte, 1<<16), self) || conn.Close() != nil || w.try(b, self) {
				t.Error("a write that failed was taken for sent")
			}
		})
	}
}
