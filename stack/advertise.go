package stack

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto"
)

// The variables of Multicast Router Discovery (RFC 4286 §3.1 and §6).
const (
	defaultAdvertisementInterval = 20 * time.Second
	maxInitialAdvertisements     = 3
	maxAdvertisementDelay        = 2 * time.Second  // at the start, and after a Solicitation
	minAdvertisementDelay        = time.Second / 10 // keeps to MaxMessageRate
)

// terminationPatience is how long a link that blocks may hold up its own end.
const terminationPatience = 100 * time.Millisecond

func checkAdvertisementInterval(d time.Duration) error {
	if d > 0 && (d < 4*time.Second || d > 180*time.Second || d%time.Second != 0) {
		return fmt.Errorf("the advertisement interval %v is not whole seconds from 4 to 180", d)
	}
	return nil
}

// advertiser has snooping switches send a downstream link all multicast and all Reports.
// Without it they do so only for the querier.
type advertiser struct {
	nic *nic
	job job

	mu       sync.Mutex
	router   *mldproto.Router // nil unless the link advertises
	interval time.Duration
	initial  int  // how many are yet to follow each other closely
	pending  bool // one of those, or an answer, is on its way
	known    bool // one has been sent
}

func newAdvertiser(n *nic, clock tcpip.Clock) *advertiser {
	a := &advertiser{nic: n}
	a.job = job{clock: clock, work: a.advertise}
	return a
}

// serve is called before the link is enabled. An upstream link's router is nil.
func (a *advertiser) serve(router *mldproto.Router, interval time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if interval >= 0 {
		a.router, a.interval = router, cmp.Or(interval, defaultAdvertisementInterval)
	}
}

// restart begins anew, on what may be another link (§3.4).
func (a *advertiser) restart() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.initial = maxInitialAdvertisements
	a.soonLocked()
}

func (a *advertiser) solicited() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.soonLocked()
}

func (a *advertiser) soonLocked() {
	if a.router != nil && !a.pending {
		a.pending = true
		a.job.within(minAdvertisementDelay + rand.N(maxAdvertisementDelay-minAdvertisementDelay))
	}
}

func (a *advertiser) advertise() {
	s, _ := a.router.Summary()
	body := binary.BigEndian.AppendUint16(nil, uint16(min(s.QueryInterval/time.Second, math.MaxUint16)))
	sent := a.send(mrdAdvertisement, uint8(a.interval/time.Second), binary.BigEndian.AppendUint16(body, uint16(s.Robustness)))

	a.mu.Lock()
	defer a.mu.Unlock()
	a.known, a.pending, a.initial = a.known || sent, false, max(a.initial-1, 0)
	if jitter := a.interval / 40; a.initial == 0 {
		a.job.within(a.interval - jitter + rand.N(2*jitter))
	} else {
		a.soonLocked()
	}
}

func (a *advertiser) send(kind header.ICMPv6Type, code uint8, body []byte) bool {
	from := a.nic.linkLocal()
	return from != header.IPv6Any && a.nic.multicast(mrdPacket(kind, code, from, body))
}

// terminate ends advertisers, and has each say so if it has been heard (§5.3).
func terminate(advertisers ...*advertiser) {
	done, waiting := make(chan bool, len(advertisers)), 0
	for _, a := range advertisers {
		a.job.stop()
		a.mu.Lock()
		if a.known {
			waiting++
			go func() { done <- a.send(mrdTermination, 0, nil) }()
		}
		a.mu.Unlock()
	}
	for deadline := time.After(terminationPatience); waiting > 0; waiting-- {
		select {
		case <-done:
		case <-deadline:
			return
		}
	}
}
