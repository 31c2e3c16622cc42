package multicast

import "sync/atomic"

// The limits on a guest. An entry is one socket's membership of a group, or one
// source in its filter.
const (
	maxSources        = 64 // in one filter, as by Linux's default net.ipv6.mld_max_msf
	maxSocketEntries  = 1 << 12
	maxSandboxEntries = 1 << 16
)

// sandboxEntries counts over all network namespaces, since a guest can make its own.
// Each sandbox is one process.
var sandboxEntries atomic.Int64

// account is the entries that one socket holds.
type account struct{ entries int }

// take adds n entries, unless that would pass a limit.
func (a *account) take(n int) bool {
	for {
		total := sandboxEntries.Load()
		if a.entries+n > maxSocketEntries || total+int64(n) > maxSandboxEntries {
			return false
		}
		if sandboxEntries.CompareAndSwap(total, total+int64(n)) {
			a.entries += n
			return true
		}
	}
}

func (a *account) giveBack(n int) {
	a.entries -= n
	sandboxEntries.Add(int64(-n))
}
