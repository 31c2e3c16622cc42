package vxlan

import (
	"cmp"
	"errors"
	"runtime"
	"sync"
	"syscall"
)

// Linux charges a datagram to its socket until it has left, so those that wait for a
// neighbour that is switched off can fill the buffer that all peers depend on. A hub
// therefore sends to each peer from a sibling of its socket. Siblings share its address
// and port, since a peer behind a NAT hears no other, and they receive nothing.

// Package syscall lacks these, or has them only for some processors.
const (
	soReusePort, soAttachReusePortFilter, soBindToIfindex, soNetnsCookie = 15, 51, 62, 71

	ioctlSocketNamespace = 0x894c
)

// siblingBuffer is asked for, and the system may give less. Even the least that it gives
// is more than one unresolved neighbour can hold.
const siblingBuffer = 1 << 20

// inherited is the options that decide how a socket's datagrams leave.
var inherited = [][2]int{
	{syscall.SOL_SOCKET, syscall.SO_MARK}, {syscall.SOL_SOCKET, soBindToIfindex},
	{syscall.IPPROTO_IP, syscall.IP_TOS}, {syscall.IPPROTO_IP, syscall.IP_TTL}, {syscall.IPPROTO_IP, syscall.IP_MTU_DISCOVER},
	{syscall.IPPROTO_IPV6, syscall.IPV6_V6ONLY}, {syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS},
	{syscall.IPPROTO_IPV6, syscall.IPV6_UNICAST_HOPS}, {syscall.IPPROTO_IPV6, syscall.IPV6_MTU_DISCOVER},
	{syscall.SOL_SOCKET, syscall.SO_PRIORITY},
}

// sibling is a socket that only sends.
type sibling struct {
	mu sync.RWMutex
	fd int // negative once closed
}

// allowSiblings leaves the socket as it was if it cannot have any, as when it shares its
// port already.
func (k *kernelSocket) allowSiblings() {
	_ = k.use(func(fd int) (err error) { // Each peer then uses the socket itself.
		if shared, err := syscall.GetsockoptInt(fd, syscall.SOL_SOCKET, soReusePort); err != nil || shared != 0 {
			return err
		}
		if err = cmp.Or(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, soReusePort, 1), k.steerToFirst(fd)); err != nil {
			return errors.Join(err, syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, soReusePort, 0))
		}
		k.hasSiblings = true
		return nil
	})
}

// steerToFirst has every datagram to the port go to the socket that was there first.
// Linux takes the program for that only once the port has been shared.
func (k *kernelSocket) steerToFirst(fd int) error {
	second, err := k.openSibling(fd)
	if err != nil {
		return err
	}
	defer syscall.Close(second)
	program := syscall.SockFprog{Len: 1, Filter: &syscall.SockFilter{Code: syscall.BPF_RET | syscall.BPF_K}}
	defer runtime.KeepAlive(program.Filter)
	return syscall.SetsockoptString(fd, syscall.SOL_SOCKET, soAttachReusePortFilter, string(bytesOf(&program)))
}

func (k *kernelSocket) openSibling(first int) (int, error) {
	address, err := syscall.Getsockname(first)
	if err != nil {
		return -1, err
	}
	family := syscall.AF_INET6
	if k.ipv4 {
		family = syscall.AF_INET
	}
	fd, err := socketBeside(first, family, syscall.SOCK_DGRAM, 0)
	if err != nil {
		return -1, err
	}
	for _, o := range inherited {
		want, unknown := syscall.GetsockoptInt(first, o[0], o[1])
		if has, _ := syscall.GetsockoptInt(fd, o[0], o[1]); unknown == nil && has != want {
			err = cmp.Or(err, syscall.SetsockoptInt(fd, o[0], o[1], want))
		}
	}
	err = cmp.Or(err,
		syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, soReusePort, 1),
		syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_SNDBUF, siblingBuffer),
		syscall.SetsockoptInt(fd, syscall.IPPROTO_IP, syscall.IP_FREEBIND, 1), // The VPN may be down just now.
		syscall.Bind(fd, address))
	if err != nil {
		return -1, errors.Join(err, syscall.Close(fd))
	}
	return fd, nil
}

// newSibling returns nil if it cannot make one.
func (k *kernelSocket) newSibling() *sibling {
	s := new(sibling)
	if !k.hasSiblings || k.use(func(fd int) (err error) { s.fd, err = k.openSibling(fd); return err }) != nil {
		return nil
	}
	return s
}

// use calls f with the descriptor, and returns false if there is none any more.
func (s *sibling) use(f func(fd uintptr)) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd >= 0 {
		f(uintptr(s.fd))
	}
	return s.fd >= 0
}

func (s *sibling) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd >= 0 {
		_ = syscall.Close(s.fd) // It has nothing to flush.
	}
	s.fd = -1
}
