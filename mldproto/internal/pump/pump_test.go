package pump

import (
	"errors"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/faketime"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// rig is a machine that sends its list in order, and the link that gets it.
type rig struct {
	*Pump
	clock *faketime.ManualClock

	list    []string
	stale   bool
	outages int

	fault   error
	tries   []time.Duration
	written []string
}

func newRig() *rig {
	r := &rig{clock: faketime.NewManualClock()}
	r.Pump = New(r, r, r.clock)
	return r
}

func (r *rig) send(texts ...string) { r.Do(func(sched.Time) { r.list = append(r.list, texts...) }) }

func (*rig) NextExpiry() sched.Time    { return sched.Never }
func (*rig) Expire(sched.Time)         {}
func (*rig) SetMTU(sched.Time, uint32) {}
func (*rig) Refused(sched.Time, error) {}
func (*rig) Hurry(sched.Time)          {}
func (*rig) Settle() func()            { return nil }
func (*rig) MTU() uint32               { return 1500 }
func (r *rig) IsStale() bool           { return r.stale }
func (r *rig) HasUnsent() bool         { return len(r.list) > 0 }

func (r *rig) NextPoll() sched.Time {
	if r.HasUnsent() {
		return 0
	}
	return sched.Never
}

func (r *rig) Poll(sched.Time) (packet []byte) {
	packet, r.list = []byte(r.list[0]), r.list[1:]
	return packet
}

func (r *rig) Sent(_ sched.Time, afterOutage bool) {
	if afterOutage {
		r.outages++
	}
}

func (r *rig) Write(packet []byte) error {
	r.Do(func(now sched.Time) { r.tries = append(r.tries, time.Duration(now)) }) // This needs the lock to be free.
	if r.fault == nil {
		r.written = append(r.written, string(packet))
	}
	return r.fault
}

func TestAFailedWriteIsRepeatedEverMoreSlowly(t *testing.T) {
	for fault, outages := range map[error]int{errors.New("down"): 1, ErrBusy: 0} {
		r := newRig()
		r.fault = fault
		r.send("one", "two")
		r.clock.Advance(3 * time.Second)
		const ms = time.Millisecond
		mldtest.Equal(t, "tries", r.tries, []time.Duration{0, 10 * ms, 30 * ms, 70 * ms, 150 * ms, 310 * ms, 630 * ms, 1270 * ms, 2270 * ms})
		r.fault = nil
		r.clock.Advance(time.Second)
		mldtest.Equal(t, "written", r.written, []string{"one", "two"})
		mldtest.Equal(t, "outages", r.outages, outages)
	}
}

func TestAStalePacketIsGivenUp(t *testing.T) {
	r := newRig()
	r.fault = ErrBusy
	r.send("one", "two")
	r.clock.Advance(0)
	r.Do(func(sched.Time) { r.fault, r.stale = nil, true })
	r.clock.Advance(0)
	mldtest.Equal(t, "written", r.written, []string{"two"})
}

func TestOnlyAFlushWritesDuringAPause(t *testing.T) {
	r := newRig()
	r.Pause(true)
	r.send("one")
	r.clock.Advance(time.Minute)
	mldtest.Equal(t, "written in the pause", r.written, nil)
	r.Flush()
	r.send("two")
	r.clock.Advance(time.Minute)
	mldtest.Equal(t, "written by the flush", r.written, []string{"one"})
	r.Pause(false)
	r.clock.Advance(0)
	mldtest.Equal(t, "written in all", r.written, []string{"one", "two"})
}
