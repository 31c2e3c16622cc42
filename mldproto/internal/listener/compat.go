package listener

import (
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// IsV1 reports whether the Host Compatibility Mode is MLDv1 (§8.2.1).
func (l *Listener) IsV1() bool { return l.config.ForceV1 || l.olderQuerierUntil != sched.Never }

// IsV1Forced reports whether the mode is MLDv1 whatever the querier speaks.
func (l *Listener) IsV1Forced() bool { return l.config.ForceV1 }

// OlderQuerierTimeLeft returns what is left of the Older Version Querier
// Present timer, if that is what keeps the mode at MLDv1.
func (l *Listener) OlderQuerierTimeLeft(now sched.Time) time.Duration {
	if l.olderQuerierUntil == sched.Never || l.config.ForceV1 {
		return 0
	}
	return max(0, l.olderQuerierUntil.Sub(now))
}

// ForceV1 pins the mode to MLDv1, or releases it. If that changes the mode,
// every group is reported in the new one.
func (l *Listener) ForceV1(now sched.Time, force bool) {
	if l.setMode(force, l.olderQuerierUntil) {
		l.Announce(now)
	}
}

// noteQuerierVersion applies RFC 9777 §8.2.1: of the MLDv1 Queries, only a
// General one shows that the querier is an MLDv1 router.
func (l *Listener) noteQuerierVersion(now sched.Time, q *wire.Message) {
	l.expireOlderQuerier(now)
	if q.Type == wire.QueryV1 && q.IsGeneralQuery() {
		timeout := time.Duration(l.robustness)*l.queryInterval + l.config.QueryResponseInterval // §9.12
		l.setMode(l.config.ForceV1, now.Add(timeout))
	}
}

func (l *Listener) expireOlderQuerier(now sched.Time) {
	if l.olderQuerierUntil <= now {
		l.setMode(l.config.ForceV1, sched.Never)
	}
}

// setMode reports whether the mode changed, which cancels all that is pending.
func (l *Listener) setMode(force bool, olderQuerierUntil sched.Time) bool {
	was := l.IsV1()
	l.config.ForceV1, l.olderQuerierUntil = force, olderQuerierUntil
	if l.IsV1() == was {
		return false
	}
	l.cancelPending()
	return true
}
