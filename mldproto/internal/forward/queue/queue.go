// Package queue gives each link a bounded queue, and empties the queues with as
// few goroutines as it takes for none to wait on another. It knows nothing of what
// it carries.
//
// A worker takes one queue after another. Before it writes, which may block, it
// sees to it that another worker is on its way if any other queue is waiting. So
// there are about as many workers as processors and blocked links, and none once
// all queues have been empty for a moment.
package queue

import (
	"sync"
	"time"
)

const (
	batchSize = 64 // items that a queue writes in one turn

	// linger is the longest that a worker waits for more work. Waking one is cheaper
	// than starting one, whose stack has yet to grow.
	linger = 50 * time.Millisecond
)

// Item is a value that any number of queues share.
type Item[T any] struct {
	Value T
	Size  int // the memory that it holds

	queues int    // that have it
	serial uint64 // tells which items are older
}

// Pool is the queues and their workers. It is safe for concurrent use.
type Pool[T any] struct {
	budget int
	free   func(*Item[T])

	mu         sync.Mutex
	ready      list[*Queue[T]] // those that have items and no worker
	holding    list[*Queue[T]] // those that have items which wait for Flush
	starting   bool            // a worker is on its way
	idle       []chan bool     // each waits to be told whether to go on
	dismissing bool            // a call of dismiss is due
	held       int             // the size of all items, each counted once, and of their places
	queues     map[*Queue[T]]struct{}
	serial     uint64 // of the last item
}

// NewPool returns a pool that calls free, with its lock held, for each item that
// it is done with. The items take no more than budget, of which each queue is sure of a
// share; see budget.go.
func NewPool[T any](budget int, free func(*Item[T])) *Pool[T] {
	return &Pool[T]{budget: budget, free: free, queues: map[*Queue[T]]struct{}{}}
}

// Queue is the items that wait for one link.
type Queue[T any] struct {
	pool   *Pool[T]
	writer Writer[T]
	limit  int

	// These are under the pool's lock.
	items   list[*Item[T]]
	writing int  // items that a worker has taken
	size    int  // of both kinds
	active  bool // it is among the ready ones, or has a worker
	due     bool // it has an item that must not wait for Flush
	holding bool // it is among the holding ones
	closed  bool
}

// Writer is where a queue leads.
type Writer[T any] interface {
	// Write gets the items in order, one call at a time. It may block.
	Write([]*Item[T])

	// Drop counts items that found the queue full, or closed. The pool's lock is held.
	Drop(items int, closed bool)
}

// NewQueue returns a queue that takes items until their size reaches limit.
func (p *Pool[T]) NewQueue(writer Writer[T], limit int) *Queue[T] {
	p.mu.Lock()
	defer p.mu.Unlock()
	q := &Queue[T]{pool: p, writer: writer, limit: limit}
	p.queues[q] = struct{}{}
	return q
}

// Send puts item in each of the queues that has room. It never waits for a link.
func (p *Pool[T]) Send(item *Item[T], queues []*Queue[T]) { p.put(item, queues, false) }

// Hold is Send, but the item may wait for Flush, so that others can join it. A queue does
// not wait once it has a whole batch, or if that might cost it an item.
func (p *Pool[T]) Hold(item *Item[T], queues []*Queue[T]) { p.put(item, queues, true) }

// Flush has all that is held written.
func (p *Pool[T]) Flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flushLocked()
	p.wakeLocked()
}

func (p *Pool[T]) flushLocked() {
	for p.holding.len() > 0 {
		q := p.holding.pop()
		if q.holding = false; q.items.len() > 0 {
			q.scheduleLocked()
		}
	}
}

func (q *Queue[T]) scheduleLocked() {
	if q.due = true; !q.active {
		q.active = true
		q.pool.ready.push(q)
	}
}

func (p *Pool[T]) put(item *Item[T], queues []*Queue[T], hold bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	need := item.Size + placeSize*len(queues)
	if p.held+need > p.budget {
		p.makeRoomLocked()
	}
	full := p.held+need > p.budget
	p.serial++
	item.queues, item.serial, p.held = 1, p.serial, p.held+item.Size
	for _, q := range queues {
		if q.closed || full || q.size >= q.limit {
			q.writer.Drop(1, q.closed)
			continue
		}
		q.items.push(item)
		q.size += item.Size
		p.held += placeSize
		item.queues++
		if !hold || q.items.len() >= batchSize || q.size >= q.limit/4 {
			q.scheduleLocked()
		} else if !q.holding {
			q.holding = true
			p.holding.push(q)
		}
	}
	if p.held > p.budget/2 {
		p.flushLocked()
	}
	p.releaseLocked(item)
	p.wakeLocked()
}

func (p *Pool[T]) releaseLocked(item *Item[T]) {
	if item.queues--; item.queues == 0 {
		p.held -= item.Size
		p.free(item)
	}
}

func (p *Pool[T]) wakeLocked() {
	if p.ready.len() == 0 || p.starting {
		return
	}
	p.starting = true
	if last := len(p.idle) - 1; last >= 0 {
		p.idle[last] <- true
		p.idle = p.idle[:last]
	} else {
		go p.work()
	}
}

func (p *Pool[T]) work() {
	batch, wake := make([]*Item[T], 0, batchSize), make(chan bool, 1)
	for goOn := true; goOn; goOn = <-wake {
		p.mu.Lock()
		p.drainLocked(batch)
		if p.idle = append(p.idle, wake); !p.dismissing {
			p.dismissing = true
			time.AfterFunc(linger, p.dismiss)
		}
		p.mu.Unlock()
	}
}

func (p *Pool[T]) dismiss() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, wake := range p.idle {
		wake <- false
	}
	p.idle, p.dismissing = nil, false
}

// drainLocked writes until no queue is waiting. It lets go of the lock for each write.
func (p *Pool[T]) drainLocked(batch []*Item[T]) {
	for p.starting = false; p.ready.len() > 0; {
		q := p.ready.pop()
		batch = p.takeLocked(q, batch[:0])
		q.due = q.items.len() > 0
		if q.writing = len(batch); q.writing == 0 { // It has been closed, or cut.
			q.active = false
			continue
		}
		p.wakeLocked()

		p.mu.Unlock()
		q.writer.Write(batch)
		p.mu.Lock()

		for _, item := range batch {
			q.releaseLocked(item)
		}
		clear(batch)
		if q.writing, q.active = 0, q.due; q.active {
			p.ready.push(q)
		}
	}
}

func (q *Queue[T]) releaseLocked(item *Item[T]) {
	q.size -= item.Size
	q.pool.held -= placeSize
	q.pool.releaseLocked(item)
}

// Len returns how many items are waiting or being written.
func (q *Queue[T]) Len() int {
	q.pool.mu.Lock()
	defer q.pool.mu.Unlock()
	return q.items.len() + q.writing
}

// Close drops what is waiting, and all that comes later. It does not wait for a
// write that has begun.
func (q *Queue[T]) Close() {
	q.pool.mu.Lock()
	defer q.pool.mu.Unlock()
	q.closed = true
	delete(q.pool.queues, q)
	q.writer.Drop(q.items.len(), true)
	for q.items.len() > 0 {
		q.releaseLocked(q.items.pop())
	}
}
