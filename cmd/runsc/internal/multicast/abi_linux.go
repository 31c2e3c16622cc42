package multicast

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto"
)

// The layout of Linux's structures on a 64-bit machine. All but ipv6_mreq begin as
// group_req does: an interface, padding, and a group in a sockaddr_storage.
const (
	intSize       = 4
	storageSize   = 128
	addressOffset = 8 // of sin6_addr in a sockaddr_storage

	groupOffset       = 8
	groupRequestSize  = groupOffset + storageSize
	sourceRequestSize = groupRequestSize + storageSize

	modeOffset  = groupRequestSize
	countOffset = modeOffset + intSize
	filterSize  = countOffset + intSize // with no sources

	// maxFilterSize is Linux's default net.core.optmem_max.
	maxFilterSize = 128 << 10
)

// sizes has the least that each option of this package takes.
var sizes = map[int]int{
	unix.IPV6_MULTICAST_ALL:       intSize,
	unix.IPV6_MULTICAST_HOPS:      intSize,
	unix.IPV6_MULTICAST_IF:        intSize,
	unix.IPV6_PKTINFO:             unix.SizeofInet6Pktinfo,
	unix.IPV6_MULTICAST_LOOP:      intSize,
	unix.IPV6_ADD_MEMBERSHIP:      unix.SizeofIPv6Mreq,
	unix.IPV6_DROP_MEMBERSHIP:     unix.SizeofIPv6Mreq,
	unix.MCAST_JOIN_GROUP:         groupRequestSize,
	unix.MCAST_LEAVE_GROUP:        groupRequestSize,
	unix.MCAST_JOIN_SOURCE_GROUP:  sourceRequestSize,
	unix.MCAST_LEAVE_SOURCE_GROUP: sourceRequestSize,
	unix.MCAST_BLOCK_SOURCE:       sourceRequestSize,
	unix.MCAST_UNBLOCK_SOURCE:     sourceRequestSize,
	unix.MCAST_MSFILTER:           filterSize,
}

// Handles reports whether an option is one of this package's.
func Handles(level, option int) bool { return level == unix.SOL_IPV6 && sizes[option] != 0 }

// SetLength returns how much of the guest's buffer setsockopt reads for an option of
// this package. It takes the place of gVisor's limit, which a full filter would pass.
func SetLength(option int, length int32) (int32, error) {
	switch {
	case option != unix.MCAST_MSFILTER:
		return min(length, int32(sizes[option])), nil
	case length > maxFilterSize:
		return 0, unix.ENOBUFS
	}
	return min(length, filterSize+maxSources*storageSize), nil
}

// request is an option that names a group.
type request struct {
	option int // IPV6_ADD_MEMBERSHIP and IPV6_DROP_MEMBERSHIP become their MCAST_ twins
	membership
	source netip.Addr      // of the four source options
	filter mldproto.Filter // of MCAST_MSFILTER, with no source twice
}

// parseRequest makes Linux's checks in Linux's order. The value has at least the
// option's size.
func parseRequest(option int, value []byte) (request, error) {
	switch option {
	case unix.IPV6_ADD_MEMBERSHIP:
		return parseMreq(unix.MCAST_JOIN_GROUP, value), nil
	case unix.IPV6_DROP_MEMBERSHIP:
		return parseMreq(unix.MCAST_LEAVE_GROUP, value), nil
	}
	r := request{option: option, membership: membership{tcpip.NICID(readInt(value)), readAddress(value[groupOffset:])}}
	switch {
	case option == unix.MCAST_MSFILTER: // Here Linux looks at no address family.
		var err error
		r.filter, err = parseFilter(value)
		return r, err
	case !isIPv6(value[groupOffset:]):
		return r, unix.EADDRNOTAVAIL
	case sizes[option] == sourceRequestSize:
		if !isIPv6(value[groupRequestSize:]) {
			return r, unix.EADDRNOTAVAIL
		}
		r.source = readAddress(value[groupRequestSize:])
	}
	return r, nil
}

func parseMreq(option int, value []byte) request {
	return request{option: option, membership: membership{readLink(value), netip.AddrFrom16([16]byte(value))}}
}

// readLink returns the interface of an ipv6_mreq or an in6_pktinfo, which follows an address.
func readLink(value []byte) tcpip.NICID { return tcpip.NICID(readInt(value[16:])) }

func parseFilter(value []byte) (f mldproto.Filter, err error) {
	mode, count := readInt(value[modeOffset:]), readCount(value)
	switch {
	case count > maxSources:
		return f, unix.ENOBUFS
	case filterSize+int(count)*storageSize > len(value), mode != unix.MCAST_INCLUDE && mode != unix.MCAST_EXCLUDE:
		return f, unix.EINVAL
	case mode == unix.MCAST_EXCLUDE:
		f.Mode = mldproto.ModeExclude
	}
	for i := range int(count) {
		f.Sources = append(f.Sources, readAddress(value[filterSize+i*storageSize:]))
	}
	slices.SortFunc(f.Sources, netip.Addr.Compare)
	f.Sources = slices.Compact(f.Sources)
	return f, nil
}

// formatFilter answers a group_filter with as many of f's sources as it asks for,
// and the number that there are.
func formatFilter(question []byte, f mldproto.Filter) []byte {
	mode := unix.MCAST_INCLUDE
	if f.Mode == mldproto.ModeExclude {
		mode = unix.MCAST_EXCLUDE
	}
	answer := appendInt(appendInt(slices.Clone(question[:modeOffset]), mode), len(f.Sources))
	for _, source := range f.Sources[:min(uint32(len(f.Sources)), readCount(question))] {
		answer = appendStorage(answer, source)
	}
	return answer
}

func appendStorage(b []byte, a netip.Addr) []byte {
	var storage [storageSize]byte
	binary.NativeEndian.PutUint16(storage[:], unix.AF_INET6)
	copy(storage[addressOffset:], a.AsSlice())
	return append(b, storage[:]...)
}

func readInt(b []byte) int { return int(int32(binary.NativeEndian.Uint32(b))) }

func appendInt(b []byte, n int) []byte { return binary.NativeEndian.AppendUint32(b, uint32(n)) }

func readCount(filter []byte) uint32 { return binary.NativeEndian.Uint32(filter[countOffset:]) }

func isIPv6(storage []byte) bool { return binary.NativeEndian.Uint16(storage) == unix.AF_INET6 }

func readAddress(storage []byte) netip.Addr {
	return netip.AddrFrom16([16]byte(storage[addressOffset:]))
}
