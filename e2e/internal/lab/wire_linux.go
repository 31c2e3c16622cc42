package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Message is an MLD message as gopacket reads it.
type Message struct {
	From netip.Addr
	Size int // of the IPv6 packet

	// Items has a line for each record of an MLDv2 Report, as in
	// "ALLOW ff3e::1 2001:db8::a", and one for any other message: "Query ::",
	// "Query1 ff05::7", "Report1 ff05::7", "Done ff05::7". Sources are sorted.
	Items []string
}

var recordNames = []string{"?", "IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}

// Decode returns false for a packet that is not MLD.
func Decode(packet gopacket.Packet) (Message, bool) {
	var m Message
	add := func(name string, group net.IP, sources []net.IP) {
		words := []string{name, group.String()}
		for _, source := range sources {
			words = append(words, source.String())
		}
		slices.Sort(words[2:])
		m.Items = append(m.Items, strings.Join(words, " "))
	}
	for _, layer := range packet.Layers() {
		switch l := layer.(type) {
		case *layers.IPv6:
			m.From, m.Size = netip.AddrFrom16([16]byte(l.SrcIP)), 40+int(l.Length)
		case *layers.MLDv1MulticastListenerQueryMessage:
			add("Query1", l.MulticastAddress, nil)
		case *layers.MLDv1MulticastListenerReportMessage:
			add("Report1", l.MulticastAddress, nil)
		case *layers.MLDv1MulticastListenerDoneMessage:
			add("Done", l.MulticastAddress, nil)
		case *layers.MLDv2MulticastListenerQueryMessage:
			add("Query", l.MulticastAddress, l.SourceAddresses)
		case *layers.MLDv2MulticastListenerReportMessage:
			for _, r := range l.MulticastAddressRecords {
				add(recordNames[int(r.RecordType)%len(recordNames)], r.MulticastAddress, r.SourceAddresses)
			}
		}
	}
	return m, m.Items != nil
}

// Wire is a packet socket on a link. What it writes goes out of the link, to the
// TAP's owner or the veth's peer.
type Wire struct {
	*os.File

	mu       sync.Mutex
	messages []Message
}

// OpenWire opens a wire that can only write.
func OpenWire(name string) (*Wire, error) { return openWire(name, 0) }

// OpenListeningWire opens a wire that reads the frames that pass, either way.
func OpenListeningWire(name string) (*Wire, error) { return openWire(name, unix.ETH_P_ALL) }

// NetworkOrder returns n as the kernel's socket addresses hold it.
func NetworkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

// Sniff opens a wire that also keeps the MLD messages that pass, either way.
func Sniff(name string) (*Wire, error) {
	w, err := OpenListeningWire(name)
	if err == nil {
		go w.read()
	}
	return w, err
}

func openWire(name string, protocol uint16) (w *Wire, err error) {
	err = OnLink(name, func(link netlink.Link) error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return fmt.Errorf("open a packet socket: %w", err)
		}
		err = cmp.Or(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 8<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: NetworkOrder(protocol), Ifindex: link.Attrs().Index}))
		if err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		w = &Wire{File: os.NewFile(uintptr(fd), name)}
		return nil
	})
	return w, err
}

func (w *Wire) read() {
	for frame := make([]byte, 1<<16); ; {
		n, err := w.Read(frame)
		if errors.Is(err, unix.ENETDOWN) {
			continue // It is told once each time that the link goes down.
		} else if err != nil {
			return
		}
		if m, ok := Decode(gopacket.NewPacket(frame[:n], layers.LayerTypeEthernet, gopacket.Default)); ok {
			w.mu.Lock()
			w.messages = append(w.messages, m)
			w.mu.Unlock()
		}
	}
}

// Take returns the messages since the last call.
func (w *Wire) Take() []Message {
	w.mu.Lock()
	defer w.mu.Unlock()
	messages := w.messages
	w.messages = nil
	return messages
}
