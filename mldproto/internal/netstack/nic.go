package netstack

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/pump"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// NIC is the way to one NIC's node. It is safe for concurrent use.
type NIC struct {
	Datagrams DatagramCounters

	Protocol *Protocol
	Device   stack.NetworkInterface // writes to it pass no hook of ours
	IP       innerEndpoint          // netstack's own
	Table    *node.Table

	id        tcpip.NICID
	egress    *egress
	pump      *pump.Pump
	node      *node.Node // but for what datagrams consult, it is used only inside Do
	attached  attachments
	arrivals  *arrivals
	forwarder atomic.Pointer[Forwarder]
}

// ID returns the NIC's ID.
func (nic *NIC) ID() tcpip.NICID { return nic.id }

// Do runs f on the node, and has whatever comes of it sent. It does not wait for
// the link, and f must not call netstack.
func (nic *NIC) Do(f func(*node.Node, sched.Time)) {
	nic.pump.Do(func(now sched.Time) { f(nic.node, now) })
}

// TryDo is Do, but it does nothing and returns false if the node is busy.
func (nic *NIC) TryDo(f func(*node.Node, sched.Time)) bool {
	return nic.pump.TryDo(func(now sched.Time) { f(nic.node, now) })
}

// Try is Do for a user's call, which fails once the NIC or its stack is gone.
func (nic *NIC) Try(f func(*node.Node, sched.Time) error) (err error) {
	nic.Do(func(n *node.Node, now sched.Time) {
		switch {
		case !n.IsClosed():
			err = f(n, now)
		case nic.Protocol.closed.Load():
			err = net.ErrClosed
		default:
			err = unknownNIC(nic.id)
		}
	})
	return err
}

// Now returns the time of day on the stack's clock.
func (nic *NIC) Now() time.Time { return nic.Protocol.Stack.Clock().Now() }

// IsHairpin reports whether the link has ever handed one of the node's messages back.
func (nic *NIC) IsHairpin() bool { return nic.node.IsHairpin() }

// StopRouter turns r off, if it is running.
func (nic *NIC) StopRouter(r *node.Router) {
	nic.Do(func(n *node.Node, now sched.Time) { n.StopRouter(now, r) })
	nic.attached.release(node.RouterGroups...)
}

// Attached returns how many groups netstack's endpoint is in on users' behalf.
func (nic *NIC) Attached() int { return nic.attached.len() }

// edit changes what users want of one group, even on a closed NIC.
func (nic *NIC) edit(group addr.Addr, edit node.Edit) (err error) {
	nic.Do(func(n *node.Node, now sched.Time) { err = n.Edit(now, group, edit) })
	nic.attached.release(group)
	return err
}

// Flush waits until the leaves have been sent, or the link has failed or blocked.
func (nic *NIC) Flush() { nic.pump.Flush() }

// withdraw sends a leave for every group, and stops the listener.
func (nic *NIC) withdraw() {
	nic.Do((*node.Node).Withdraw)
	nic.Flush()
	nic.Do(func(n *node.Node, _ sched.Time) { n.Silence() })
}

// shutDown ends both roles for good.
func (nic *NIC) shutDown() {
	nic.Do((*node.Node).Close)
	if f := nic.Forwarder(); f != nil {
		f.Closing()
	}
	nic.attached.release(node.RouterGroups...)
	nic.withdraw()
	nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.UnsubscribeAll() })
}

// AtOnce runs f on all links together, so that one blocked link holds up no other
// and the waits do not add up.
func AtOnce[Link any](links []Link, f func(Link)) {
	var wg sync.WaitGroup
	for _, l := range links {
		wg.Add(1)
		go func() {
			defer wg.Done()
			f(l)
		}()
	}
	wg.Wait()
}
