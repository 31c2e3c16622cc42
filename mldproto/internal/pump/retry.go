package pump

import (
	"errors"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// ErrBusy is wrapped by the error of a link that is there, but has no room.
var ErrBusy = errors.New("the link is busy")

// A write that fails is tried again after a wait that doubles between these.
const (
	minRetryWait = 10 * time.Millisecond
	maxRetryWait = time.Second
)

// retry is when to repeat a failed write. The zero value is none.
type retry struct {
	wait time.Duration
	at   sched.Time
	busy bool
}

func (r retry) pending() bool { return r.wait != 0 }

func (r retry) isOutage() bool { return r.wait == maxRetryWait && !r.busy }

func (r retry) next(now sched.Time, err error) retry {
	wait := min(max(2*r.wait, minRetryWait), maxRetryWait)
	return retry{wait, now.Add(wait), errors.Is(err, ErrBusy)}
}
