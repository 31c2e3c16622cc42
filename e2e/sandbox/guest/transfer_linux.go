package main

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

func (s *socket) send(args []string) error {
	if s.file.Name() == "udp4" {
		control := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(number(args[2])), Spec_dst: netip.MustParseAddr(args[3]).As4()})
		return unix.Sendmsg(s.fd, []byte(args[1]), control, &unix.SockaddrInet4{Addr: netip.MustParseAddr(args[0]).As4(), Port: port}, 0)
	}
	var to unix.Sockaddr
	if args[0] != "peer" {
		to = socketAddress(args[0])
	}
	if to, ok := to.(*unix.SockaddrInet6); ok && s.file.Name() == "raw" {
		to.Port = 0 // Linux would take it for a protocol.
	}
	var control []byte
	if len(args) > 2 {
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(number(args[2])), Addr: netip.MustParseAddr(args[3]).As16()})
	}
	return unix.Sendmsg(s.fd, []byte(args[1]), control, to, 0)
}

// whenReadable makes a call until it finds something to read, for at most ten seconds.
func (s *socket) whenReadable(call func() error) (err error) {
	raw, rawErr := s.file.SyscallConn()
	if err := cmp.Or(rawErr, s.file.SetReadDeadline(time.Now().Add(10*time.Second))); err != nil {
		return err
	}
	waitErr := raw.Read(func(uintptr) bool {
		err = call()
		return !errors.Is(err, unix.EAGAIN)
	})
	return cmp.Or(waitErr, err)
}

type datagram struct {
	text    string
	control []byte
	from    unix.Sockaddr
}

func (s *socket) next() (d datagram, err error) {
	err = s.whenReadable(func() error {
		control := make([]byte, 128)
		n, controlLength, _, from, err := unix.Recvmsg(s.fd, buffer[:], control, 0)
		if err == nil {
			d = datagram{string(buffer[:n]), control[:controlLength], from}
		}
		return err
	})
	if err == nil && s.file.Name() == "raw" {
		d.text = d.text[8:] // It begins with the UDP header.
	}
	return d, err
}

func (s *socket) receive() (string, error) {
	d, err := s.next()
	if from, ok := d.from.(*unix.SockaddrInet6); ok {
		d.text += " " + netip.AddrFrom16(from.Addr).String()
	}
	return d.text, err
}

func (s *socket) echo() error {
	d, err := s.next()
	if err != nil {
		return err
	}
	return unix.Sendmsg(s.fd, []byte(d.text), d.control, d.from, 0)
}

func (s *socket) read() (string, error) {
	for texts := []string{}; ; {
		d, err := s.next()
		if err != nil {
			return "", fmt.Errorf("after %q: %w", texts, err)
		}
		if d.text == "end" {
			return strings.Join(texts, " "), nil
		}
		texts = append(texts, d.text)
	}
}

func (s *socket) write(frame string) error {
	data, err := hex.DecodeString(frame[1:])
	if err == nil {
		_, err = s.file.Write(data)
	}
	return err
}

func (s *socket) await(first, second string) error {
	err := s.file.SetReadDeadline(time.Now().Add(10 * time.Second))
	for frame := ""; err == nil && (!strings.Contains(frame, first[1:]) || !strings.Contains(frame, second[1:])); {
		var n int
		n, err = s.file.Read(buffer[:])
		frame = hex.EncodeToString(buffer[:n])
	}
	return err
}
