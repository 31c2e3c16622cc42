package mldproto

import (
	"errors"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// A write that fails is tried again after a wait that doubles between these.
const (
	minRetryWait = 10 * time.Millisecond
	maxRetryWait = time.Second
)

// sender is the one timer of an endpoint, and the message in flight. There is
// no queue: a message is built when the link can take it, so while the link
// blocks or fails, changes merge in the state machines.
type sender struct {
	timer    tcpip.Timer
	armedFor sched.Time

	sending bool // a goroutine is in sendLocked, and owns message and packet
	paused  bool // see reconfigure
	message wire.Message
	packet  []byte
	queried bool // the last message was a Query

	retry retry
	flushers
}

// retry is a failed write of sender.message. The zero value is none.
type retry struct {
	wait      time.Duration
	at        sched.Time
	queueFull bool // the link is there, only busy
}

func (r retry) pending() bool { return r.wait != 0 }

// armLocked sets the timer to the earliest deadline. It ends every piece of
// work on the state machines.
func (e *endpoint) armLocked(now sched.Time) {
	e.noteVersionLocked()
	at := sched.Never
	if e.router != nil {
		at = e.router.machine.NextExpiry()
	}
	if !e.sending {
		at = min(at, e.nextSendLocked())
	}
	if at == e.armedFor || e.armedFor <= now && at != sched.Never {
		return // The timer is right, or is about to fire.
	}
	switch e.armedFor = at; {
	case at == sched.Never:
		e.timer.Stop()
	case e.timer == nil:
		e.timer = e.protocol.stack.Clock().AfterFunc(max(0, at.Sub(now)), e.tick)
	default:
		e.timer.Stop()
		e.timer.Reset(max(0, at.Sub(now)))
	}
}

func (e *endpoint) nextSendLocked() sched.Time {
	switch {
	case e.paused && len(e.waiting) == 0:
		return sched.Never
	case e.retry.pending():
		return e.retry.at
	case e.router != nil:
		return min(e.listener.Deadline(), e.router.machine.NextQuery())
	default:
		return e.listener.Deadline()
	}
}

func (e *endpoint) tick() { e.work(nil) }

// work does what is due, or until stop is closed, and leaves the rest to the
// timer. An extra call does no harm.
func (e *endpoint) work(stop <-chan struct{}) {
	mtu := wire.NewMTU(e.nic.MTU())
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.armedFor != sched.Never {
		e.timer.Stop()
		e.armedFor = sched.Never
	}
	e.router.expireLocked(e.now())
	if !e.sending {
		for e.sending = !isClosed(stop); e.sending; {
			e.sending = e.sendLocked(&mtu) && !isClosed(stop)
		}
	}
	e.armLocked(e.now())
}

// sendLocked sends one message, and reports whether to go on. It lets go of mu
// while it writes, and then reads the MTU anew.
func (e *endpoint) sendLocked(mtu *wire.MTU) bool {
	now := e.now()
	e.listener.SetMTU(*mtu)
	switch m := &e.message; {
	case !e.retry.pending():
	case m.Size() > int(*mtu):
		e.announceLocked(now) // It can never be sent, now that the MTU has shrunk.
	case m.Type.IsQuery() && (e.router == nil || m.Src != e.sourceLocked()):
		e.forgetFailureLocked() // Whoever asked is gone.
	}
	if e.nextSendLocked() > now || !e.retry.pending() && !e.pollLocked(now, *mtu) {
		e.releaseFlushersLocked()
		return false
	}
	var w warning
	if e.message.Src == addr.Unspecified && !e.hasLinkLocalLocked() {
		w.kind = warnNoLinkLocal
	}
	e.armLocked(now) // The router's table must age even if the write blocks.

	var err tcpip.Error
	e.unlocked(func() {
		if err = e.write(&e.message); err != nil {
			w = warning{kind: warnWriteFailed, err: errors.New(err.String())}
		}
		e.warn(w)
		*mtu = wire.NewMTU(e.nic.MTU())
	})
	e.wroteLocked(e.now(), err)
	return true
}

func (e *endpoint) unlocked(f func()) {
	e.mu.Unlock()
	defer e.mu.Lock()
	f()
}

// pollLocked takes the next message from the state machines, in turns, and
// lets each hear the other (RFC 3810 §6).
func (e *endpoint) pollLocked(now sched.Time, mtu wire.MTU) bool {
	m := &e.message
	query := func() bool { return e.router != nil && e.router.machine.Poll(now, mtu, m) }
	if (e.queried || !query()) && !e.listener.Poll(now, m) && !query() {
		return false
	}
	m.Src, e.queried = e.sourceLocked(), m.Type.IsQuery()
	switch {
	case m.Type.IsQuery() && e.listenerTakesLocked(m):
		e.hearLocked(now, m)
	case !m.Type.IsQuery() && m.Src != addr.Unspecified && e.router.takes(m):
		e.router.handleLocked(now, m)
	}
	return true
}

func (e *endpoint) wroteLocked(now sched.Time, err tcpip.Error) {
	if err == nil {
		e.writes, e.stalled = e.writes+1, false
		e.countLocked(EventSent, &e.message)
		if e.retry.wait == maxRetryWait && !e.retry.queueFull {
			e.announceLocked(now) // The link was away for over a second, and may have forgotten us.
		}
		e.forgetFailureLocked()
		e.releaseFlushersLocked()
		return
	}

	e.counters.WriteErrors++
	wait := min(max(2*e.retry.wait, minRetryWait), maxRetryWait)
	e.retry = retry{wait: wait, at: now.Add(wait)}
	switch err.(type) {
	case *tcpip.ErrNoBufferSpace, *tcpip.ErrWouldBlock:
		e.retry.queueFull = true
	}
	if e.listener.Stopped() {
		e.forgetFailureLocked()
	}
}

// forgetFailureLocked drops the message that waits to be tried again.
func (e *endpoint) forgetFailureLocked() { e.retry = retry{} }

// announceLocked starts both roles afresh on a link that may know nothing of us.
func (e *endpoint) announceLocked(now sched.Time) {
	e.forgetFailureLocked()
	e.listener.Announce(now)
	e.restartRouterLocked(now)
}

func (e *endpoint) write(m *wire.Message) tcpip.Error {
	e.packet = m.Append(e.packet[:0])
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{
		ReserveHeaderBytes: int(e.nic.MaxHeaderLength()) + wire.EnvelopeSize,
		Payload:            buffer.MakeWithData(e.packet[wire.EnvelopeSize:]),
	})
	defer pkt.DecRef()
	copy(pkt.NetworkHeader().Push(wire.EnvelopeSize), e.packet)
	pkt.NetworkProtocolNumber = header.IPv6ProtocolNumber

	err := e.nic.WritePacketToRemote(header.EthernetAddressFromMulticastIPv6Address(tcpip.AddrFrom16(m.Dst)), pkt)
	e.countWrite(m.Type, err)
	return err
}
