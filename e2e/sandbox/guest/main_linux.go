// Guest is an ordinary Linux program that knows nothing of tapmld or gVisor. It makes
// the socket calls that it reads from standard input, and answers each with a line:
// "ok" and any result, or the name of an errno.
//
//	index LINK                          the index of an interface
//	unshare                             moves to a new network namespace
//	open SOCKET udp|udp4|tcp|raw        UDP is bound to the tests' port
//	close SOCKET
//	join|leave SOCKET INDEX GROUP       these six use golang.org/x/net/ipv6
//	join-source|leave-source|block|unblock SOCKET INDEX GROUP SOURCE
//	set|get SOCKET OPTION LENGTH xHEX   setsockopt and getsockopt, whatever the length
//	send SOCKET ADDRESS TEXT
//	read SOCKET                         all datagrams up to one that says "end"
package main

import (
	"bufio"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const port = 5001

func main() {
	runtime.LockOSThread() // A network namespace belongs to a thread.
	sockets := map[string]*socket{}
	input := bufio.NewScanner(os.Stdin)
	input.Buffer(nil, 1<<20)
	for input.Scan() {
		result, err := run(sockets, strings.Fields(input.Text()))
		var errno unix.Errno
		switch {
		case errors.As(err, &errno):
			fmt.Println(unix.ErrnoName(errno))
		case err != nil:
			fmt.Println(err)
		default:
			fmt.Println(strings.TrimSpace("ok " + result))
		}
	}
}

func run(sockets map[string]*socket, words []string) (result string, err error) {
	switch words[0] {
	case "index":
		link, err := net.InterfaceByName(words[1])
		if err != nil {
			return "", err
		}
		return strconv.Itoa(link.Index), nil
	case "unshare":
		return "", unix.Unshare(unix.CLONE_NEWNET)
	case "open":
		sockets[words[1]], err = open(words[2])
		return "", err
	}
	return sockets[words[1]].call(words[0], words[2:])
}

type socket struct {
	file *os.File
	fd   int
	conn net.PacketConn // nil for TCP
}

func open(kind string) (*socket, error) {
	how := map[string][3]int{
		"udp":  {unix.AF_INET6, unix.SOCK_DGRAM},
		"udp4": {unix.AF_INET, unix.SOCK_DGRAM},
		"tcp":  {unix.AF_INET6, unix.SOCK_STREAM},
		"raw":  {unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_UDP},
	}[kind]
	fd, err := unix.Socket(how[0], how[1]|unix.SOCK_NONBLOCK, how[2])
	if err == nil && kind == "udp" {
		err = cmp.Or(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, &unix.SockaddrInet6{Port: port}))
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

func (s *socket) call(name string, args []string) (string, error) {
	switch name {
	case "close":
		return "", cmp.Or(s.conn.Close(), s.file.Close())
	case "set":
		return s.option(unix.SYS_SETSOCKOPT, args)
	case "get":
		return s.option(unix.SYS_GETSOCKOPT, args)
	case "send":
		_, err := s.conn.WriteTo([]byte(args[1]), address(args[0]))
		return "", err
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

func (s *socket) read() (string, error) {
	if err := s.conn.SetReadDeadline(time.Now().Add(10 * time.Second)); err != nil {
		return "", err
	}
	var texts []string
	for {
		n, _, err := s.conn.ReadFrom(buffer[:])
		if err != nil {
			return "", fmt.Errorf("after %q: %w", texts, err)
		}
		text := string(buffer[:n])
		if s.file.Name() == "raw" {
			text = text[8:] // It begins with the UDP header.
		}
		if text == "end" {
			return strings.Join(texts, " "), nil
		}
		texts = append(texts, text)
	}
}

func address(text string) *net.UDPAddr { return &net.UDPAddr{IP: net.ParseIP(text), Port: port} }

func number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		log.Fatal(err)
	}
	return n
}
