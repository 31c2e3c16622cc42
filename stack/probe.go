package stack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// probeRetryWait is the time between tries on a link that refuses a probe.
const probeRetryWait = time.Second

// prober gets the probes of duplicate address detection onto a link that was down,
// or that led nowhere, when netstack sent them.
type prober struct {
	nic      *nic
	nonce    [6]byte // marks our probes, for a link that hands them back
	job      job
	released chan struct{}
}

func newProber(n *nic, clock tcpip.Clock) *prober {
	p := &prober{nic: n, nonce: [6]byte(randomBytes(6)), released: make(chan struct{})}
	p.job = job{clock: clock, work: p.probeAll}
	return p
}

// insist repeats the write of netstack's probe for as long as the address is
// tentative. Netstack would give up for good, and leave an address that nothing but
// its removal can revive. It writes on a goroutine of its own with no lock held,
// and starts its wait for an answer only when this returns.
func (p *prober) insist(target tcpip.Address, write func() tcpip.Error) tcpip.Error {
	for {
		err := write()
		if err == nil || !p.nic.isTentative(target) {
			return err
		}
		select {
		case <-p.released:
			return err
		case <-time.After(probeRetryWait):
		}
	}
}

// restart probes every address again, on what may be another link. The addresses
// stay in use, and a node that has one of them answers with an advertisement.
func (p *prober) restart() { p.job.within(startDelay()) }

func (p *prober) probeAll() {
	if !p.nic.enabled() {
		return // Netstack probes when it is enabled.
	}
	for _, a := range p.nic.ip.PermanentAddresses() {
		if header.IsV6UnicastAddress(a.Address) && !p.nic.multicast(addressProbe(a.Address, p.nonce)) {
			p.job.within(probeRetryWait)
			return
		}
	}
}

// release ends insist. It is called once the stack is gone, so that netstack never
// sees a probe fail.
func (p *prober) release() { close(p.released) }
