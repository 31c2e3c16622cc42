package mldproto_test

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestAnUpdateCostsAnotherStreamNoPacketAndNoReport(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{NonBlocking: true})
	x.hears("TO_EX(G) TO_EX(H)")
	up.reports(2*time.Second, "TO_EX(G)", "TO_EX(H)")
	const packets = 3000
	var sender sync.WaitGroup
	sender.Add(1)
	go func() {
		defer sender.Done()
		for range packets {
			up.inject(stream("a", "G"))
		}
	}()
	for i := range 300 {
		mldtest.Must(t, x.Update(linkOptions{NonBlocking: true, Allow: channels([]string{"G H", "G"}[i%2])}))
		mldtest.Must(t, g.proxy.Update([]mldproto.ProxyOptions{plain, reflectMDNS}[i%2]))
	}
	sender.Wait()
	mldtest.Equal(t, "packets", len(x.takeData()), packets)
	for _, record := range recordsIn(g.decode(g.clock.NowMonotonic(), up.take())) {
		mldtest.Equal(t, record+" is of the other group", record == "TO_IN(H)" || record == "TO_EX(H)", true)
	}
	up.carries(stream("a", "H"), "")
}

func TestAnUpdateStartsAndStopsReflectionForThoseWhoHaveJoined(t *testing.T) {
	g, up, x, y := newTrio(t, plain, linkOptions{})
	y.hears("TO_EX(ff02::fb)")
	x.carries(stream("fe80::a", mDNS), "")
	mldtest.Must(t, g.proxy.Update(reflectMDNS))
	x.carries(stream("fe80::a", mDNS), "y")
	up.reports(2 * time.Second)

	mldtest.Must(t, up.Update(linkOptions{Upstream: true, Reflect: true}))
	up.reports(2*time.Second, "TO_EX(ff02::fb)")
	x.carries(stream("fe80::a", mDNS), "up y")
	up.carries(stream("fe80::b", mDNS), "y")

	mldtest.Must(t, g.proxy.Update(plain))
	up.reports(2*time.Second, "TO_IN(ff02::fb)")
	x.carries(stream("fe80::a", mDNS), "")
}

func TestAnUpdateThatIsRefusedChangesNothing(t *testing.T) {
	g, up, x, _ := newTrio(t, plain, linkOptions{})
	x.hears("TO_EX(G)")
	for _, bad := range []linkOptions{
		{Upstream: true}, {NonBlocking: true}, {QueueBytes: 1 << 20}, {MaxGroups: -1},
		{Router: mldproto.RouterOptions{Robustness: 3}}, {Static: []mldproto.Membership{membership(mDNS, "EX")}},
	} {
		bad.Deny = channels("G")
		mldtest.Equal(t, "refused", x.Update(bad) != nil, true)
	}
	mldtest.Equal(t, "refused", g.proxy.Update(mldproto.ProxyOptions{MinScope: 15, MemoryBytes: 1 << 30}) != nil, true)
	up.carries(stream("a", "G"), "x")

	x.Remove()
	wantError(t, "an update of a link that has gone", x.Update(linkOptions{}), net.ErrClosed)
}
