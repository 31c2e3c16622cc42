package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Bridge is the name of the one bridge in a namespace.
const Bridge = "br0"

// BridgeOption is one of a bridge's multicast settings.
type BridgeOption = *nl.RtAttr

// Flag sets an option of one byte, such as nl.IFLA_BR_MCAST_QUERIER.
func Flag(option int, value uint8) BridgeOption { return nl.NewRtAttr(option, nl.Uint8Attr(value)) }

// Interval sets a timer, such as nl.IFLA_BR_MCAST_QUERY_INTVL.
func Interval(option int, d time.Duration) BridgeOption {
	return nl.NewRtAttr(option, nl.Uint64Attr(uint64(d/(10*time.Millisecond))))
}

// AddBridge makes the bridge, and brings it up with a link-local address.
func AddBridge(address string, options ...BridgeOption) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = Bridge
	return cmp.Or(netlink.LinkAdd(bridge), SetBridge(options...), Configure(Bridge, address))
}

// SetBridge changes the bridge's settings.
func SetBridge(options ...BridgeOption) error {
	return OnLink(Bridge, func(bridge netlink.Link) error {
		header, info := nl.NewIfInfomsg(unix.AF_UNSPEC), nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
		header.Index = int32(bridge.Attrs().Index)
		info.AddRtAttr(nl.IFLA_INFO_KIND, []byte("bridge"))
		data := info.AddRtAttr(nl.IFLA_INFO_DATA, nil)
		for _, option := range options {
			data.AddChild(option)
		}
		_, err := execute(unix.RTM_NEWLINK, unix.NLM_F_ACK, header, info)
		return err
	})
}

// AddPort makes a link a port of the bridge, and brings it up.
func AddPort(name string) error {
	return OnLink(Bridge, func(bridge netlink.Link) error {
		return OnLink(name, func(port netlink.Link) error {
			return cmp.Or(netlink.LinkSetMaster(port, bridge), netlink.LinkSetUp(port))
		})
	})
}

func execute(kind, flags int, parts ...nl.NetlinkRequestData) ([][]byte, error) {
	request := nl.NewNetlinkRequest(kind, flags)
	for _, part := range parts {
		request.AddData(part)
	}
	for {
		if answers, err := request.Execute(unix.NETLINK_ROUTE, 0); !errors.Is(err, nl.ErrDumpInterrupted) {
			return answers, err
		}
	}
}

// Membership is a port's entry in the bridge's multicast database.
type Membership struct {
	Exclude bool
	Sources []netip.Addr // the Include List or the Exclude List, sorted
}

// From the kernel's if_bridge.h and if_link.h.
const (
	mdbHeaderSize = 8  // struct br_port_msg
	mdbEntrySize  = 28 // struct br_mdb_entry

	mdbNested        = 1 // MDBA_MDB, and the one attribute on each level in it
	mdbSourceList    = 2
	mdbGroupMode     = 3
	mdbSource        = 4
	mdbSourceAddress = 1
	mdbSourceTimer   = 2

	portGroupCount = 41 // IFLA_BRPORT_MCAST_N_GROUPS
)

type rawData []byte

func (d rawData) Len() int { return len(d) }

func (d rawData) Serialize() []byte { return d }

// Database returns the IPv6 groups that the bridge has learnt on a port.
func Database(port string) (map[netip.Addr]Membership, error) {
	groups := map[netip.Addr]Membership{}
	return groups, OnLink(port, func(link netlink.Link) error {
		answers, err := execute(unix.RTM_GETMDB, unix.NLM_F_DUMP, rawData{unix.AF_BRIDGE, mdbHeaderSize - 1: 0})
		for _, answer := range answers {
			for _, entry := range attributes(answer[mdbHeaderSize:], mdbNested, mdbNested, mdbNested) {
				ours := binary.NativeEndian.Uint32(entry) == uint32(link.Attrs().Index) && binary.BigEndian.Uint16(entry[24:]) == unix.ETH_P_IPV6
				// An entry with a source of its own is derived from the group's.
				if details := entry[mdbEntrySize:]; ours && first(details, mdbSource) == nil {
					groups[netip.AddrFrom16([16]byte(entry[8:]))] = parseMembership(details)
				}
			}
		}
		return err
	})
}

func parseMembership(details []byte) Membership {
	mode := first(details, mdbGroupMode) // An MLDv1 bridge gives none.
	m := Membership{Exclude: mode == nil || mode[0] == unix.MCAST_EXCLUDE}
	for _, source := range attributes(details, mdbSourceList, mdbNested) {
		if running := binary.NativeEndian.Uint32(first(source, mdbSourceTimer)) != 0; running != m.Exclude {
			m.Sources = append(m.Sources, netip.AddrFrom16([16]byte(first(source, mdbSourceAddress))))
		}
	}
	slices.SortFunc(m.Sources, netip.Addr.Compare)
	return m
}

// GroupCount returns the size of a port's database without listing it. It needs
// Linux 6.3.
func GroupCount(port string) (count int, err error) {
	err = OnLink(port, func(link netlink.Link) error {
		header := nl.NewIfInfomsg(unix.AF_UNSPEC)
		header.Index = int32(link.Attrs().Index)
		answers, err := execute(unix.RTM_GETLINK, 0, header)
		if err != nil {
			return err
		}
		value := first(answers[0][unix.SizeofIfInfomsg:], unix.IFLA_LINKINFO, unix.IFLA_INFO_SLAVE_DATA, portGroupCount)
		if value == nil {
			return errors.New("this kernel does not count a port's groups")
		}
		count = int(binary.NativeEndian.Uint32(value))
		return nil
	})
	return count, err
}

// attributes returns the values at a path of nested netlink attributes.
func attributes(b []byte, path ...uint16) (values [][]byte) {
	if len(path) == 0 {
		return [][]byte{b}
	}
	list, _ := nl.ParseRouteAttr(b) // What does not parse is not found.
	for _, a := range list {
		if a.Attr.Type&^unix.NLA_F_NESTED == path[0] {
			values = append(values, attributes(a.Value, path[1:]...)...)
		}
	}
	return values
}

func first(b []byte, path ...uint16) []byte {
	if values := attributes(b, path...); len(values) > 0 {
		return values[0]
	}
	return nil
}
