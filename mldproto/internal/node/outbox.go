package node

import (
	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Outbox is the node as its driver sees it: the deadlines of both roles, and one
// message at a time to send.
type Outbox struct {
	roles   *roles
	mtu     wire.MTU
	message wire.Message // the last that was polled
	packet  []byte
	held    bool // the link refused the message, and it is worth another try
}

// NextExpiry returns when Expire is next due, or [sched.Never].
func (o *Outbox) NextExpiry() sched.Time { return o.roles.router.nextExpiry() }

// Expire ages the router's table.
func (o *Outbox) Expire(now sched.Time) { o.roles.router.expire(now) }

// NextPoll returns when Poll is next due, or [sched.Never].
func (o *Outbox) NextPoll() sched.Time {
	return min(o.roles.listener.Deadline(), o.roles.router.nextQuery())
}

// SetMTU sets the size that messages are packed to.
func (o *Outbox) SetMTU(now sched.Time, mtu uint32) {
	o.mtu = wire.NewMTU(mtu)
	o.roles.listener.SetMTU(o.mtu)
	if !o.IsStale() && o.message.Size() > int(o.mtu) {
		o.Announce(now) // The message can never be sent, now that the MTU has shrunk.
	}
}

// Poll returns the next packet that is due, or nil. The two roles take turns.
func (o *Outbox) Poll(now sched.Time) []byte {
	r, m := o.roles, &o.message
	o.held = false
	routerFirst := !m.Type.IsQuery()
	if (!routerFirst || !r.router.poll(now, o.mtu, m)) && !r.listener.Poll(now, m) && !r.router.poll(now, o.mtu, m) {
		return nil
	}
	if m.Src = r.addresses.source(); m.Src == addr.Unspecified && !r.addresses.hasLinkLocal() {
		r.journal.Warn(now, Warning{Kind: warnNoLinkLocal})
	}
	r.echo(now, m)
	o.packet = m.Append(o.packet[:0])
	return o.packet
}

// Sent takes note that the link took the packet.
func (o *Outbox) Sent(now sched.Time, afterOutage bool) {
	o.held = false
	o.roles.journal.passed(Sent, &o.message)
	if afterOutage {
		o.Announce(now)
	}
}

// Refused takes note that the link did not.
func (o *Outbox) Refused(now sched.Time, err error) {
	o.held = !o.roles.listener.Stopped()
	o.roles.journal.refused(now, err)
}

// IsStale reports whether a refused packet is no longer worth sending, as is a
// Query whose router has stopped or has changed its address.
func (o *Outbox) IsStale() bool {
	r, m := o.roles, &o.message
	return !o.held || m.Type.IsQuery() && (r.router == nil || m.Src != r.addresses.source())
}

func (o *Outbox) giveUp() { o.held = false }

// Announce starts both roles afresh, on a link that may know nothing of them.
func (o *Outbox) Announce(now sched.Time) {
	o.giveUp()
	o.roles.listener.Announce(now)
	o.roles.router.restart(now, o.roles.addresses.source())
}

// HasUnsent reports whether a change of the node's filters has yet to be sent.
func (o *Outbox) HasUnsent() bool { return o.roles.listener.HasUnsent() }

// Hurry makes such changes due at once.
func (o *Outbox) Hurry(now sched.Time) { o.roles.listener.Hurry(now) }

// Settle ends a piece of work on the node. It returns nil, or a function that
// gives the warnings that came of it to [Config.Warn], and tells the router's
// Downstream that the work is over.
func (o *Outbox) Settle() func() {
	o.roles.journal.noteVersion(o.roles.listener.IsV1())
	warn, settled := o.roles.journal.warnings.take(), o.roles.router.takeSettled()
	switch {
	case settled == nil:
		return warn
	case warn == nil:
		return settled
	}
	return func() {
		settled()
		warn()
	}
}
