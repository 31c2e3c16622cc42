package netstack

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/pump"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// NIC is the way to one NIC's node. It is safe for concurrent use.
type NIC struct {
	Datagrams DatagramCounters

	id       tcpip.NICID
	protocol *Protocol
	link     *link
	pump     *pump.Pump
	node     *node.Node // but for what datagrams consult, it is used only inside Do
	attached attachments
	ip       innerEndpoint
	arrivals *arrivals
	port     atomic.Pointer[Port] // nil unless it is a link of a proxy; set inside Do
}

// ID returns the NIC's ID.
func (nic *NIC) ID() tcpip.NICID { return nic.id }

// Do runs f on the node, and has whatever comes of it sent. It does not wait for
// the link, and f must not call netstack.
func (nic *NIC) Do(f func(*node.Node, sched.Time)) {
	nic.pump.Do(func(now sched.Time) { f(nic.node, now) })
}

// tryDo is Do, but it does nothing and returns false if the node is busy.
func (nic *NIC) tryDo(f func(*node.Node, sched.Time)) bool {
	return nic.pump.TryDo(func(now sched.Time) { f(nic.node, now) })
}

// Try is Do for a user's call, which fails once the NIC or its stack is gone.
func (nic *NIC) Try(f func(*node.Node, sched.Time) error) (err error) {
	nic.Do(func(n *node.Node, now sched.Time) {
		switch {
		case !n.IsClosed():
			err = f(n, now)
		case nic.protocol.closed.Load():
			err = net.ErrClosed
		default:
			err = unknownNIC(nic.id)
		}
	})
	return err
}

// Now returns the time of day on the stack's clock.
func (nic *NIC) Now() time.Time { return nic.protocol.stack.Clock().Now() }

// StopRouter turns r off, if it is running. If it is a proxy's, the link goes too.
func (nic *NIC) StopRouter(r *node.Router) {
	nic.Do(func(n *node.Node, now sched.Time) { n.StopRouter(now, r) })
	nic.attached.release(node.RouterGroups...)
	if port := nic.port.Load(); port != nil && port.Router == r {
		port.detach()
		port.purge()
	}
}

// messageDetour returns nil unless the NIC is a proxy's upstream link.
func (nic *NIC) messageDetour() *detour {
	if port := nic.port.Load(); port != nil {
		return port.messages
	}
	return nil
}

// Attached returns how many groups netstack's endpoint is in on users' behalf.
func (nic *NIC) Attached() int { return nic.attached.len() }

// edit changes what users want of one group, even on a closed NIC.
func (nic *NIC) edit(group addr.Addr, edit node.Edit) (err error) {
	nic.Do(func(n *node.Node, now sched.Time) { err = n.Edit(now, group, edit) })
	nic.attached.release(group)
	return err
}

func (nic *NIC) flush() { nic.pump.Flush() }

// withdraw sends a leave for every group, and stops the listener.
func (nic *NIC) withdraw() {
	nic.Do((*node.Node).Withdraw)
	nic.flush()
	nic.Do(func(n *node.Node, _ sched.Time) { n.Silence() })
}

// shutDown ends both roles for good.
func (nic *NIC) shutDown() {
	nic.Do((*node.Node).Close)
	if port := nic.port.Load(); port != nil {
		// Netstack holds a lock that other links' packets need, and a table may be large.
		port.detach()
		nic.protocol.stack.Clock().AfterFunc(0, port.purge)
	}
	nic.attached.release(node.RouterGroups...)
	nic.withdraw()
	nic.Do(func(n *node.Node, _ sched.Time) { n.Journal.UnwatchAll() })
}

// atOnce runs f on all NICs together, so that one blocked link holds up no other
// and the waits do not add up.
func atOnce(nics []*NIC, f func(*NIC)) {
	var wg sync.WaitGroup
	for _, nic := range nics {
		wg.Add(1)
		go func() {
			defer wg.Done()
			f(nic)
		}()
	}
	wg.Wait()
}
