package queue

import (
	"runtime"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The tests count budgets and limits in items.
const itemSize = 1000

func newPool(items int, free func(*Item[int])) *Pool[int] {
	return NewPool(items*(itemSize+placeSize), free)
}

// link keeps what it is written, once its gate is open.
type link struct {
	*Queue[int]
	gate          sync.WaitGroup
	written       []int
	full, tooLate int
}

func newLink(p *Pool[int], limit int) *link {
	l := new(link)
	l.Queue = p.NewQueue(l, limit*itemSize)
	return l
}

func (l *link) Write(batch []*Item[int]) {
	l.gate.Wait()
	for _, item := range batch {
		l.written = append(l.written, item.Value)
	}
}

func (l *link) Drop(items int, closed bool) {
	if closed {
		l.tooLate += items
	} else {
		l.full += items
	}
}

func (l *link) drain() {
	for l.Len() > 0 {
		runtime.Gosched()
	}
}

func send(p *Pool[int], value int, links ...*link) {
	var queues []*Queue[int]
	for _, l := range links {
		queues = append(queues, l.Queue)
	}
	p.Send(&Item[int]{Value: value, Size: itemSize}, queues)
}

func TestEachQueueGetsEveryItemInOrderAndEachIsFreedOnce(t *testing.T) {
	freed := map[int]int{}
	p := newPool(1<<20, func(item *Item[int]) { freed[item.Value]++ })
	links := []*link{newLink(p, 1<<20), newLink(p, 1<<20), newLink(p, 1<<20)}
	var want []int
	once := map[int]int{}
	for i := range 10_000 {
		send(p, i, links...)
		want, once[i] = append(want, i), 1
	}
	for _, l := range links {
		l.drain()
		mldtest.Equal(t, "items", l.written, want)
	}
	mldtest.Equal(t, "frees", freed, once)
}

func TestBlockedLinksNeitherUseUpMemoryNorCrowdOutAnother(t *testing.T) {
	const budget, blocked, rounds = 1000, 99, 200
	p := newPool(budget, func(*Item[int]) {})
	good := newLink(p, budget)
	var stuck []*link
	for range blocked {
		l := newLink(p, budget)
		l.gate.Add(1)
		stuck = append(stuck, l)
	}
	for i := range rounds {
		for _, l := range stuck[:1+i*blocked/rounds] { // The first to block take all that they can.
			for range 20 {
				send(p, i, l)
			}
		}
		for range budget / 10 {
			send(p, i, good)
		}
		good.drain()
	}
	mldtest.Equal(t, "drops on the good link", good.full, 0)
	held := 0
	for _, l := range stuck {
		held += l.Len()
		l.gate.Done()
	}
	if held < budget/2 || held > budget {
		t.Fatalf("the queues hold %d", held)
	}
}

func TestCloseDropsWhatWaitsAndLetsAWriteFinish(t *testing.T) {
	const items = 3 * batchSize
	freed := 0
	p := newPool(1000, func(*Item[int]) { freed++ })
	l := newLink(p, 1000)
	l.gate.Add(1)
	for i := range items - 1 {
		send(p, i, l)
		runtime.Gosched()
	}
	l.Close()
	send(p, items, l)
	l.gate.Done()
	l.drain()
	if len(l.written) > batchSize || len(l.written)+l.tooLate != items || freed != items {
		t.Fatalf("%d were written, %d dropped and %d freed", len(l.written), l.tooLate, freed)
	}
}

func TestAClosedQueueHasNoShare(t *testing.T) {
	p := newPool(1000, func(*Item[int]) {})
	newLink(p, 1000)
	alone := p.shareLocked()
	newLink(p, 1000).Close()
	mldtest.Equal(t, "the share", p.shareLocked(), alone)
}

// Each link takes one item, and blocks on the batch that has gathered meanwhile.
func TestLinksThatBlockInMidStreamCannotPinThePool(t *testing.T) {
	p := newPool(1000, func(*Item[int]) {})
	good := newLink(p, 1000)
	var stuck []*link
	for range 40 {
		stuck = append(stuck, newLink(p, 1000))
	}
	for _, l := range stuck {
		l.gate.Add(1)
		defer l.gate.Done()
		p.mu.Lock()
		l.active = true // No worker takes it until all items are in.
		p.mu.Unlock()
		for i := range batchSize {
			send(p, i, l)
		}
		p.mu.Lock()
		p.ready.push(l.Queue)
		for p.wakeLocked(); l.writing == 0 && l.items.len() > 0; p.mu.Lock() {
			p.mu.Unlock()
			runtime.Gosched()
		}
		p.mu.Unlock()
	}
	for i := range 50 {
		send(p, i, good)
	}
	good.drain()
	mldtest.Equal(t, "drops on the good link", good.full, 0)
}

func TestAQueueHoldsItemsUntilItHasAReasonNotTo(t *testing.T) {
	for name, c := range map[string]struct {
		budget, limit, held int
		then                func(*Pool[int], *link)
	}{
		"a flush":                  {1000, 1000, 3, func(p *Pool[int], _ *link) { p.Flush() }},
		"an item that is not held": {1000, 1000, 3, func(p *Pool[int], l *link) { send(p, 0, l) }},
		"a whole batch":            {1000, 1000, batchSize - 1, nil},
		"a quarter of its limit":   {1000, 40, 9, nil},
		"half of the budget":       {20, 1000, 10, nil},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool(c.budget, func(*Item[int]) {})
			l := newLink(p, c.limit)
			hold := func(p *Pool[int], l *link) { p.Hold(&Item[int]{Size: itemSize}, []*Queue[int]{l.Queue}) }
			isHeld := func(items int) bool {
				p.mu.Lock()
				defer p.mu.Unlock()
				return !l.active && l.items.len() == items
			}
			for range c.held {
				hold(p, l)
			}
			mldtest.Equal(t, "all are held", isHeld(c.held), true)
			mldtest.Equal(t, "places among the holding queues", p.holding.len(), 1)
			if c.then == nil {
				c.then = hold
			}
			c.then(p, l)
			mldtest.Equal(t, "they are still held", isHeld(c.held) || isHeld(c.held+1), false)
			l.drain()
		})
	}
}
