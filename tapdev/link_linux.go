package tapdev

import (
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// From the kernel's if_bridge.h.
const portForwarding = 3

// bareTypes is the kinds of device that have no link-layer header: TUN and WireGuard, PPP,
// mobile modems, and IP tunnels.
var bareTypes = []uint16{unix.ARPHRD_NONE, unix.ARPHRD_PPP, unix.ARPHRD_RAWIP, unix.ARPHRD_SIT, unix.ARPHRD_TUNNEL6, unix.ARPHRD_IPGRE, unix.ARPHRD_IP6GRE}

// deviceInfo is what the kernel says of a device.
type deviceInfo struct {
	index    int32
	name     string
	kind     string // the driver of a virtual device, such as "tun" or "bridge"
	ethernet bool
	bare     bool // it carries IP packets with no header before them
	mac      [6]byte
	mtu      uint32
	room     int32 // for frames that wait to be sent

	up, carrier bool
	master      int32 // the bridge, bond or the like that it belongs to, or zero
	bridged     bool  // that master is a bridge
	held        bool  // that bridge does not forward its frames

	multiQueue bool  // it is a TAP that can have several readers
	queues     int32 // how many readers such a TAP has
	hasReader  bool
	isOurs     bool // its owner and group let this process open it
}

// parseLink reads the body of an RTM_NEWLINK or RTM_DELLINK message. A bridge sends
// its own about its ports, which say less.
func parseLink(body []byte) (l deviceInfo) {
	if len(body) < unix.SizeofIfInfomsg {
		return l
	}
	flags, attributes := binary.NativeEndian.Uint32(body[8:]), body[unix.SizeofIfInfomsg:]
	info := find(attributes, unix.IFLA_LINKINFO)
	l = deviceInfo{
		index:    asNumber(body[4:]),
		name:     asText(find(attributes, unix.IFLA_IFNAME)),
		kind:     asText(find(info, unix.IFLA_INFO_KIND)),
		ethernet: binary.NativeEndian.Uint16(body[2:]) == unix.ARPHRD_ETHER,
		bare:     slices.Contains(bareTypes, binary.NativeEndian.Uint16(body[2:])),
		mtu:      uint32(asNumber(find(attributes, unix.IFLA_MTU))),
		room:     asNumber(find(attributes, unix.IFLA_TXQLEN)),
		up:       flags&unix.IFF_UP != 0,
		carrier:  flags&unix.IFF_RUNNING != 0,
		master:   asNumber(find(attributes, unix.IFLA_MASTER)),
		bridged:  asText(find(info, unix.IFLA_INFO_SLAVE_KIND)) == "bridge",
	}
	if l.ethernet { // A tunnel has its end's IP address there.
		copy(l.mac[:], find(attributes, unix.IFLA_ADDRESS))
	}

	var portState []byte
	if l.bridged {
		portState = find(info, unix.IFLA_INFO_SLAVE_DATA, unix.IFLA_BRPORT_STATE)
	} else if body[0] == unix.AF_BRIDGE {
		portState = find(attributes, unix.IFLA_PROTINFO, unix.IFLA_BRPORT_STATE)
	}
	l.held = portState != nil && asNumber(portState) != portForwarding

	if data := find(info, unix.IFLA_INFO_DATA); l.kind == "tun" {
		l.multiQueue = asNumber(find(data, unix.IFLA_TUN_MULTI_QUEUE)) != 0
		l.queues = asNumber(find(data, unix.IFLA_TUN_NUM_QUEUES)) + asNumber(find(data, unix.IFLA_TUN_NUM_DISABLED_QUEUES))
		l.hasReader = l.queues > 0 || asNumber(find(data, unix.IFLA_TUN_PERSIST)) == 0 || asNumber(find(attributes, unix.IFLA_CARRIER)) != 0
		owner, group := find(data, unix.IFLA_TUN_OWNER), find(data, unix.IFLA_TUN_GROUP)
		groups, _ := unix.Getgroups() // Without them, the effective group alone counts.
		l.isOurs = (owner == nil || int(asNumber(owner)) == unix.Geteuid()) &&
			(group == nil || slices.Contains(append(groups, unix.Getegid()), int(asNumber(group))))
	}
	return l
}

func (l deviceInfo) isTAP() bool { return l.kind == "tun" && l.ethernet }

// works reports whether frames get through.
func (l deviceInfo) works() bool { return l.carrier && !l.held }

// linkHeader returns a struct ifinfomsg that turns the given flags on.
func linkHeader(index int32, flags uint32) []byte {
	b := make([]byte, unix.SizeofIfInfomsg)
	binary.NativeEndian.PutUint32(b[4:], uint32(index))
	binary.NativeEndian.PutUint32(b[8:], flags)
	binary.NativeEndian.PutUint32(b[12:], flags)
	return b
}

// link returns the device of this index, or ENODEV.
func (s *routeSocket) link(in namespace, index int32) (deviceInfo, error) {
	body, err := s.call(unix.RTM_GETLINK, 0, linkHeader(index, 0), in.attribute())
	return parseLink(body), err
}

// linkNamed returns the device of this name, or ENODEV.
func (s *routeSocket) linkNamed(in namespace, name string) (deviceInfo, error) {
	body, err := s.call(unix.RTM_GETLINK, 0, linkHeader(0, 0), in.attribute(), attribute(unix.IFLA_IFNAME, []byte(name+"\x00")))
	return parseLink(body), err
}

func (s *routeSocket) setLink(index int32, attributes ...[]byte) error {
	_, err := s.call(unix.RTM_SETLINK, unix.NLM_F_ACK, append([][]byte{linkHeader(index, 0)}, attributes...)...)
	return err
}

// isAdmin reports whether the process has CAP_NET_ADMIN here. It asks to change nothing
// about the loopback device.
func (s *routeSocket) isAdmin() bool { return !errors.Is(s.setLink(1), unix.EPERM) }

func (s *routeSocket) setUp(index int32) error {
	_, err := s.call(unix.RTM_SETLINK, unix.NLM_F_ACK, linkHeader(index, unix.IFF_UP))
	return err
}
