package stack

import (
	"math/rand/v2"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"
)

// The bounds of the wait between Router Solicitations (RFC 7559 §2).
const (
	firstSolicitWait = 4 * time.Second
	maxSolicitWait   = time.Hour
)

// solicitor asks for routers until one answers (RFC 7559). It takes the place of
// netstack's, which gives up after three tries or one failed write.
type solicitor struct {
	nic  *nic
	link netstack.LinkEndpoint
	job  job

	mu       sync.Mutex
	wait     time.Duration // after the last solicitation; zero before the first
	answered bool
}

func newSolicitor(n *nic, link netstack.LinkEndpoint, clock tcpip.Clock) *solicitor {
	s := &solicitor{nic: n, link: link}
	s.job = job{clock: clock, work: s.solicit}
	return s
}

// restart begins anew, on what may be another link (RFC 4861 §6.3.7).
func (s *solicitor) restart() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wait, s.answered = 0, false
	s.job.within(startDelay())
}

// heard takes an advertisement. Only a default router's is an answer (RFC 7559 §2.1).
func (s *solicitor) heard(routerLifetime time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered = s.answered || routerLifetime != 0
}

func (s *solicitor) solicit() {
	s.mu.Lock()
	// The first is always sent, as its answer may say more (RFC 4861 §6.3.7).
	done := s.answered && s.wait != 0
	s.mu.Unlock()
	if done {
		return
	}
	if !s.nic.isHost() || !s.nic.multicast(routerSolicitation(s.nic.linkLocal(), s.link.LinkAddress())) {
		s.job.within(firstSolicitWait) // What never left is no reason to back off.
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wait = backOff(s.wait)
	s.job.within(s.wait)
}

// backOff returns the wait that follows last: twice as long, give or take a tenth
// of it, and within the bounds (RFC 7559 §2).
func backOff(last time.Duration) time.Duration {
	about := func(d time.Duration) time.Duration { return d - d/10 + rand.N(d/5) }
	if last == 0 {
		return about(firstSolicitWait)
	}
	if next := last + about(last); next <= maxSolicitWait {
		return next
	}
	return about(maxSolicitWait)
}
