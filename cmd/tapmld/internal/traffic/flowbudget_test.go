package traffic

import (
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
)

type meteredLink struct {
	*Meter
	link *channel.Endpoint
}

// newStillBudget returns a budget on a clock that the test sets.
func newStillBudget(limit int) (*FlowBudget, *time.Duration) {
	budget, now := NewFlowBudget(limit), new(time.Duration)
	budget.now = func() time.Duration { return *now }
	return budget, now
}

func newMeteredLink(budget *FlowBudget) meteredLink {
	link := channel.New(0, 1500, "")
	meter := NewMeter(link, budget)
	meter.Attach(new(counter))
	return meteredLink{meter, link}
}

// send gives each of some flows a number of datagrams.
func (l meteredLink) send(flows, each int) {
	for port := range uint16(flows) {
		for range each {
			inject(l.link, source, group, 17, udp(port, nil))
		}
	}
}

func TestLinksShareTheFlows(t *testing.T) {
	type load struct{ flows, each int }
	flood := load{5000, 1}
	for name, c := range map[string]struct {
		first, second load
		pause         time.Duration
		want          [2]int
	}{
		"one link may have all":                   {flood, load{}, 0, [2]int{100, 0}},
		"a flood spares a few idle flows":         {load{3, 1}, flood, time.Hour, [2]int{3, 97}},
		"a flood spares many running flows":       {load{70, 2}, flood, 0, [2]int{70, 30}},
		"a flood makes room for a newcomer":       {flood, load{40, 2}, 0, [2]int{60, 40}},
		"idle flows make room up to equal shares": {load{100, 2}, flood, time.Hour, [2]int{50, 50}},
		"a newcomer is sure of its share of half": {load{100, 2}, load{100, 2}, 0, [2]int{75, 25}},
	} {
		budget, now := newStillBudget(100)
		first, second := newMeteredLink(budget), newMeteredLink(budget)
		first.send(c.first.flows, c.first.each)
		*now += c.pause
		second.send(c.second.flows, c.second.each)
		if got := [2]int{len(first.Flows()), len(second.Flows())}; got != c.want {
			t.Errorf("%s: the links have %v flows, want %v", name, got, c.want)
		}
	}
}

func TestALinkWithNoRoomCountsThatUntilAnotherCloses(t *testing.T) {
	budget := NewFlowBudget(1)
	first, second := newMeteredLink(budget), newMeteredLink(budget)
	first.send(1, 1)
	if second.send(1, 3); len(second.Flows()) != 0 || second.Evicted() != 3 {
		t.Errorf("flows %v, and %d evicted", second.Flows(), second.Evicted())
	}
	first.Close()
	first.send(1, 1)
	if second.send(1, 1); len(first.Flows()) != 0 || len(second.Flows()) != 1 || len(*budget.meters.Load()) != 1 {
		t.Errorf("flows %v and %v, and %d meters", first.Flows(), second.Flows(), len(*budget.meters.Load()))
	}
}

func TestFloodsAtOnceKeepToTheBudgetAndGiveItBack(t *testing.T) {
	budget, _ := newStillBudget(160)
	links := []meteredLink{newMeteredLink(budget)}
	links[0].send(160, 1)
	var floods sync.WaitGroup
	for range 9 {
		l := newMeteredLink(budget)
		links = append(links, l)
		floods.Add(1)
		go func() {
			defer floods.Done()
			l.send(2000, 1)
		}()
	}
	floods.Wait()
	total, peak := 0, links[0].peak
	for _, l := range links {
		total += len(l.Flows())
		l.Close()
	}
	if total != 160 || budget.free.Load() != 160 || peak == 160 {
		t.Errorf("%d flows, room for %d afterwards, and the first link keeps a map for %d", total, budget.free.Load(), peak)
	}
}
