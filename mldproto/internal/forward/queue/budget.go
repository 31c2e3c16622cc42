package queue

import (
	"cmp"
	"slices"
)

// placeSize is about what an item's place in one queue takes.
const placeSize = 16

// shareLocked returns how much of the budget each queue is sure of.
func (p *Pool[T]) shareLocked() int { return p.budget / (2 * max(1, len(p.queues))) }

// makeRoomLocked frees an eighth of the budget, if it can. It cuts the queues that have
// been waiting longest down to their share, so it takes from links that block, and not
// from one that is merely in a burst.
func (p *Pool[T]) makeRoomLocked() {
	var over []*Queue[T]
	share := p.shareLocked()
	for q := range p.queues {
		if q.size > share && q.items.len() > 0 {
			over = append(over, q)
		}
	}
	slices.SortFunc(over, func(a, b *Queue[T]) int { return cmp.Compare(a.items.first().serial, b.items.first().serial) })
	for _, q := range over {
		if p.held <= p.budget-p.budget/8 {
			return
		}
		dropped := 0
		for ; q.size > share && q.items.len() > 0; dropped++ {
			q.releaseLocked(q.items.pop())
		}
		q.writer.Drop(dropped, false)
	}
}

// takeLocked appends a queue's next items to batch. Nothing can take those back from a
// link that blocks, so they are few once the pool is half full.
func (p *Pool[T]) takeLocked(q *Queue[T], batch []*Item[T]) []*Item[T] {
	room := p.budget / 4
	if p.held > p.budget/2 {
		room = p.shareLocked() / 2
	}
	for len(batch) < batchSize && q.items.len() > 0 && (len(batch) == 0 || q.items.first().Size <= room) {
		room -= q.items.first().Size
		batch = append(batch, q.items.pop())
	}
	return batch
}
