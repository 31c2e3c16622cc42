package pump

import (
	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// timer is a clock with one deadline. Moving the deadline to where it is
// already costs nothing.
type timer struct {
	clock  tcpip.Clock
	origin tcpip.MonotonicTime // the machine's time zero
	fire   func()

	at    sched.Time
	inner tcpip.Timer // nil until it is first needed
}

func (t *timer) now() sched.Time { return sched.Time(t.clock.NowMonotonic().Sub(t.origin)) }

func (t *timer) set(now, at sched.Time) {
	if at == t.at || t.at <= now && at != sched.Never {
		return // The timer is right, or is about to fire.
	}
	t.stop()
	switch t.at = at; {
	case at == sched.Never:
	case t.inner == nil:
		t.inner = t.clock.AfterFunc(max(0, at.Sub(now)), t.fire)
	default:
		t.inner.Reset(max(0, at.Sub(now)))
	}
}

func (t *timer) stop() {
	if t.at != sched.Never {
		t.inner.Stop()
		t.at = sched.Never
	}
}
