package main

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"log"
	"net"
	"net/netip"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const port = 5001

type socket struct {
	file *os.File
	fd   int
	conn net.PacketConn // nil for TCP and a TAP
}

func open(kind string) (*socket, error) {
	how := map[string][3]int{
		"udp":     {unix.AF_INET6, unix.SOCK_DGRAM},
		"unbound": {unix.AF_INET6, unix.SOCK_DGRAM},
		"udp4":    {unix.AF_INET, unix.SOCK_DGRAM},
		"tcp":     {unix.AF_INET6, unix.SOCK_STREAM},
		"raw":     {unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_UDP},
	}[kind]
	fd, err := unix.Socket(how[0], how[1]|unix.SOCK_NONBLOCK, how[2])
	if err == nil {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	}
	if err == nil && kind == "udp" {
		err = unix.Bind(fd, socketAddress("::"))
	}
	if err != nil {
		return nil, err
	}
	s := &socket{file: os.NewFile(uintptr(fd), kind), fd: fd}
	if kind != "tcp" {
		s.conn, err = net.FilePacketConn(s.file)
	}
	return s, err
}

func openTAP(name string) (*socket, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	return &socket{file: os.NewFile(uintptr(fd), name), fd: fd}, err
}

func (s *socket) accept() (*socket, error) {
	var fd int
	err := s.whenReadable(func() (err error) {
		fd, _, err = unix.Accept4(s.fd, unix.SOCK_NONBLOCK)
		return err
	})
	return &socket{file: os.NewFile(uintptr(fd), "tcp"), fd: fd}, err
}

func (s *socket) call(name string, args []string) (string, error) {
	switch name {
	case "close":
		return "", cmp.Or(s.conn.Close(), s.file.Close())
	case "set":
		return s.option(unix.SYS_SETSOCKOPT, args)
	case "get":
		return s.option(unix.SYS_GETSOCKOPT, args)
	case "bind":
		return "", unix.Bind(s.fd, socketAddress(args[0]))
	case "connect":
		return "", unix.Connect(s.fd, socketAddress(args[0]))
	case "peer":
		peer, err := unix.Getpeername(s.fd)
		if a, ok := peer.(*unix.SockaddrInet6); ok {
			return fmt.Sprintf("%v%%%d", netip.AddrFrom16(a.Addr), a.ZoneId), nil
		}
		return "", err
	case "listen":
		return "", unix.Listen(s.fd, 1)
	case "send":
		return "", s.send(args)
	case "echo":
		return "", s.echo()
	case "receive":
		return s.receive()
	case "write":
		return "", s.write(args[0])
	case "await":
		return "", s.await(args[0], args[1])
	case "read":
		return s.read()
	default:
		return "", s.membership(name, args)
	}
}

func (s *socket) membership(name string, args []string) error {
	conn, link, group := ipv6.NewPacketConn(s.conn), &net.Interface{Index: number(args[0])}, address(args[1])
	switch name {
	case "join":
		return conn.JoinGroup(link, group)
	case "leave":
		return conn.LeaveGroup(link, group)
	case "join-source":
		return conn.JoinSourceSpecificGroup(link, group, address(args[2]))
	case "leave-source":
		return conn.LeaveSourceSpecificGroup(link, group, address(args[2]))
	case "block":
		return conn.ExcludeSourceSpecificGroup(link, group, address(args[2]))
	case "unblock":
		return conn.IncludeSourceSpecificGroup(link, group, address(args[2]))
	default:
		return fmt.Errorf("unknown command %q", name)
	}
}

// buffer is where an option's value lies, followed by zeros.
var buffer [256 << 10]byte

func (s *socket) option(call uintptr, args []string) (result string, err error) {
	clear(buffer[:])
	if _, err := hex.Decode(buffer[:], []byte(args[2][1:])); err != nil {
		return "", err
	}
	fd, option, length := uintptr(s.fd), uintptr(number(args[0])), int32(number(args[1]))
	var errno unix.Errno
	if call == unix.SYS_SETSOCKOPT {
		_, _, errno = unix.Syscall6(call, fd, unix.SOL_IPV6, option, uintptr(unsafe.Pointer(&buffer)), uintptr(length), 0)
	} else if _, _, errno = unix.Syscall6(call, fd, unix.SOL_IPV6, option, uintptr(unsafe.Pointer(&buffer)), uintptr(unsafe.Pointer(&length)), 0); errno == 0 {
		result = hex.EncodeToString(buffer[:length])
	}
	if errno != 0 {
		return "", errno
	}
	return result, nil
}

func socketAddress(text string) *unix.SockaddrInet6 {
	a := netip.MustParseAddr(text)
	return &unix.SockaddrInet6{Addr: a.As16(), Port: port, ZoneId: uint32(number(cmp.Or(a.Zone(), "0")))}
}

func address(text string) *net.UDPAddr { return &net.UDPAddr{IP: net.ParseIP(text), Port: port} }

func number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		log.Fatal(err)
	}
	return n
}
