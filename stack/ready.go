package stack

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"gvisor.dev/gvisor/pkg/tcpip"
)

// ErrDuplicateAddress comes from [Host.WaitReady] when another node on the link
// has one of the host's addresses.
var ErrDuplicateAddress = errors.New("another node on the link has the address")

// readiness waits for duplicate address detection on the addresses that the host
// starts with.
type readiness struct {
	done chan struct{}
	err  error // set before done is closed

	mu       sync.Mutex
	unproven map[tcpip.Address]bool // nil once done is closed
}

func newReadiness(addresses []netip.Prefix) *readiness {
	r := &readiness{done: make(chan struct{}), unproven: map[tcpip.Address]bool{}}
	for _, p := range addresses {
		r.unproven[withPrefix(p).Address] = true
	}
	return r
}

func (r *readiness) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *readiness) unique(a tcpip.Address) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.unproven, a); len(r.unproven) == 0 {
		r.finishLocked(nil)
	}
}

func (r *readiness) duplicate(a tcpip.Address) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unproven[a] {
		r.finishLocked(fmt.Errorf("%w %v", ErrDuplicateAddress, a))
	}
}

func (r *readiness) abort(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.finishLocked(err)
}

func (r *readiness) finishLocked(err error) {
	if r.unproven != nil {
		r.unproven, r.err = nil, err
		close(r.done)
	}
}
