//go:build runsc

package mldproto

import (
	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/udp"
)

// EnableCheckpoints lets gVisor save a stack that has this package's protocols, but no
// Conn, router, proxy or NDPDispatcher. It exists only in the build of runsc, which calls
// it once.
//
// No state of MLD is saved. A restored stack has the given options, and its endpoints
// take no multicast until their filters and SetMulticastAll are set again. The clock
// stands still during a load, so work that needs it goes to postpone, and must be done
// before the stack is used.
func EnableCheckpoints(options Options, postpone func(work func())) {
	netstack.RegisterState(options.nodeConfig(), postpone)
	udp.RegisterState()
}
