//go:build !linux || 386 || s390x

package vxlan

import (
	"net"
	"net/netip"
)

// quickWriter leaves all writing to package net.
type quickWriter struct{}

func newQuickWriter(net.PacketConn) *quickWriter { return nil }

func (*quickWriter) try([]byte, netip.AddrPort) bool { return false }
