package lab

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/gopacket/gopacket/layers"
)

// DefaultRouter is a Router Advertisement to build, which offers a default route.
type DefaultRouter struct {
	From      netip.Addr
	Preferred bool   // RFC 4191's high preference
	MTU       uint32 // zero for no such option
}

// Frame returns the advertisement's frame.
func (r DefaultRouter) Frame() []byte {
	body := &layers.ICMPv6RouterAdvertisement{RouterLifetime: 600}
	if r.Preferred {
		body.Flags = 0x08
	}
	if r.MTU != 0 {
		body.Options = layers.ICMPv6Options{{Type: layers.ICMPv6OptMTU, Data: binary.BigEndian.AppendUint32([]byte{0, 0}, r.MTU)}}
	}
	return icmp(&layers.IPv6{SrcIP: r.From.AsSlice(), DstIP: net.IPv6linklocalallnodes, HopLimit: 255}, layers.ICMPv6TypeRouterAdvertisement, body)
}

// IPv6Counter returns one of the kernel's counters, such as Icmp6InRouterSolicits.
func IPv6Counter(name string) (int, error) {
	text, err := os.ReadFile("/proc/thread-self/net/snmp6")
	if err != nil {
		return 0, err
	}
	for _, line := range strings.Split(string(text), "\n") {
		if fields := strings.Fields(line); len(fields) == 2 && fields[0] == name {
			return strconv.Atoi(fields[1])
		}
	}
	return 0, fmt.Errorf("the kernel has no counter %s", name)
}
