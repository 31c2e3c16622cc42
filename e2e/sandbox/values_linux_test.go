package sandbox

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// This file writes the values of socket options in hex, as Linux's headers lay them
// out. A link is "<eth0>", "<eth1>", or hexInt of an index.

const (
	padding     = "00000000"
	filterSize  = 144 // of a group_filter with no sources
	storageSize = 128
)

func hexInt(n int) string {
	return hex.EncodeToString(binary.NativeEndian.AppendUint32(nil, uint32(n)))
}

func hexAddress(address string) string { return hex.EncodeToString(ip(address).AsSlice()) }

func storageOf(family uint16, address string) string {
	storage := binary.NativeEndian.AppendUint16(nil, family)
	return hex.EncodeToString(storage) + strings.Repeat("00", 6) + hexAddress(address) + strings.Repeat("00", 104)
}

func storages(addresses ...string) (value string) {
	for _, address := range addresses {
		value += storageOf(unix.AF_INET6, address)
	}
	return value
}

// mreq is an ipv6_mreq, or the in6_pktinfo that is laid out like it.
func mreq(link, group string) string { return hexAddress(group) + link }

// groupRequest is a group_req, or with a source a group_source_req.
func groupRequest(link string, groupAndSource ...string) string {
	return link + padding + storages(groupAndSource...)
}

func groupFilter(link, group string, mode, count int, sources ...string) string {
	return groupRequest(link, group) + hexInt(mode) + hexInt(count) + storages(sources...)
}

func lengthOf(value string) int {
	return len(strings.NewReplacer("<eth0>", hexInt(0), "<eth1>", hexInt(0)).Replace(value)) / 2
}

// sockopt returns the command for a "set" or a "get", with any length.
func sockopt(call, socket string, option, length int, value string) string {
	return fmt.Sprintf("%s %s %d %d x%s", call, socket, option, length, value)
}

func set(socket string, option int, value string) string {
	return sockopt("set", socket, option, lengthOf(value), value)
}

func setFilter(socket, link, group string, mode int, sources ...string) string {
	return set(socket, unix.MCAST_MSFILTER, groupFilter(link, group, mode, len(sources), sources...))
}

func getFilter(socket, link, group string, room int) string {
	return sockopt("get", socket, unix.MCAST_MSFILTER, filterSize+room*storageSize, groupFilter(link, group, 0, room))
}

// manySources returns n sources, in order.
func manySources(n int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprintf("2001:db8::1:%x", i))
	}
	return list
}

func number(t *testing.T, text string) int {
	t.Helper()
	n, err := strconv.Atoi(text)
	must(t, err)
	return n
}
