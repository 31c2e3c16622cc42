//go:build !linux

package vxlan

import (
	"errors"
	"net"
	"net/netip"
)

// kernelSocket is never made here, so all I/O is left to package net.
type kernelSocket struct{}

type sibling struct{}

func newKernelSocket(net.PacketConn) *kernelSocket { return nil }

func (*kernelSocket) start(bool)                              {}
func (*kernelSocket) allowSiblings()                          {}
func (*kernelSocket) newSibling() *sibling                    { return nil }
func (*kernelSocket) read([]byte) (int, arrival, error)       { return 0, arrival{}, errors.ErrUnsupported }
func (*kernelSocket) isFromInside(arrival) bool               { return true }
func (*kernelSocket) isInside(_, _ netip.Addr) bool           { return true }
func (*kernelSocket) reaches(*destination) bool               { return false }
func (*kernelSocket) write(*batch, *destination) (int, error) { return 0, errors.ErrUnsupported }
func (*kernelSocket) close()                                  {}
func (*sibling) close()                                       {}
