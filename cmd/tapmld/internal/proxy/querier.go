package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// sighting is who sent a Query, and when.
type sighting struct {
	source netip.Addr
	at     time.Time
}

// olderQuerier returns the last MLDv1 Query of another router, or nil once hosts have stopped
// heeding it (RFC 3810 §9.12). The NIC knows only the very last Query, which is soon the
// proxy's own, so a device is asked every second.
func (l *link) olderQuerier() *control.Query {
	nic := l.currentNIC()
	if nic == nil {
		return nil
	}
	state, _ := nic.Interface().Summary()
	now, own := time.Now(), nic.Addresses()
	l.mu.Lock()
	defer l.mu.Unlock()
	if q := state.LastQuery; q != nil && q.Version == mldproto.MLDv1 && !slices.ContainsFunc(own, func(p netip.Prefix) bool { return p.Addr() == q.Source }) {
		l.olderQuery = sighting{q.Source, now.Add(-q.Age)}
	}
	if state.FallbackLeft == 0 || !l.olderQuery.source.IsValid() {
		return nil
	}
	return &control.Query{Source: l.olderQuery.source, Version: mldproto.MLDv1.String(), Age: control.InSeconds(now.Sub(l.olderQuery.at))}
}
