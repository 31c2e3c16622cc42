package multicast

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

// maxLines bounds a file in /proc. gVisor keeps the whole text for each descriptor, and
// this much costs about what a socket's buffers do.
const maxLines = 1 << 12

// listener is a link's membership of a group, with the filters of the sockets in it.
type listener struct {
	membership
	link    string
	sockets []mldproto.Filter
}

// listeners returns the groups of each link, in order.
func listeners(s *stack.Stack) (all []listener) {
	filters := map[membership][]mldproto.Filter{}
	sandbox.Lock()
	for socket := range sandbox.sockets {
		if socket.stack == s {
			for key, f := range socket.filters {
				filters[key] = append(filters[key], f)
			}
		}
	}
	sandbox.Unlock()

	nics := s.NICInfo()
	for _, nic := range slices.Sorted(maps.Keys(nics)) {
		mld, err := mldproto.InterfaceOf(s, nic)
		if err != nil {
			continue // The link has just gone.
		}
		for _, m := range mld.Snapshot().Groups {
			key := membership{nic, m.Group}
			all = append(all, listener{key, nics[nic].Name, filters[key]})
		}
	}
	return all
}

// listGroups writes /proc/net/igmp6. Its last two columns tell of Linux's timers, and are zero.
func listGroups(s *stack.Stack, text *bytes.Buffer) {
	all := listeners(s)
	for _, l := range all[:min(len(all), maxLines)] {
		users := max(len(l.sockets), 1) // IPv6 joins some groups for itself.
		fmt.Fprintf(text, "%-4d %-15s %x %5d 00000000 0\n", l.nic, l.link, l.group.As16(), users)
	}
}

// listSources writes /proc/net/mcfilter6: how many sockets include and exclude each source.
func listSources(s *stack.Stack, text *bytes.Buffer) {
	fmt.Fprintf(text, "%3s %6s %32s %32s %6s %6s\n", "Idx", "Device", "Multicast Address", "Source Address", "INC", "EXC")
	lines := 0
	for _, l := range listeners(s) {
		counts := map[netip.Addr][2]int{} // by mode
		for _, f := range l.sockets {
			for _, source := range f.Sources {
				count := counts[source]
				count[f.Mode]++
				counts[source] = count
			}
		}
		for _, source := range slices.SortedFunc(maps.Keys(counts), netip.Addr.Compare) {
			count := counts[source]
			fmt.Fprintf(text, "%3d %6.6s %x %x %6d %6d\n", l.nic, l.link, l.group.As16(), source.As16(), count[mldproto.ModeInclude], count[mldproto.ModeExclude])
			if lines++; lines == maxLines {
				return
			}
		}
	}
}
