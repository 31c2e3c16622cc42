// Package sched gives the state machines their notion of time: instants that
// the caller passes in, and a queue of deadlines. It reads no clock.
package sched

import (
	"container/heap"
	"math"
	"time"
)

// Time is an instant on a monotonic clock, in nanoseconds from an origin of
// the caller's choice. It is never negative.
type Time int64

// Never is the deadline of a timer that is not running.
const Never Time = math.MaxInt64

// Add returns the instant d after t.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns the time from u to t.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// Timer is embedded in the items of a [Queue].
type Timer struct {
	at    Time
	place int // position in the heap plus one; zero when not running
}

// At returns the deadline, or [Never] if the timer is not running.
func (t *Timer) At() Time {
	if t.place == 0 {
		return Never
	}
	return t.at
}

func (t *Timer) timer() *Timer { return t }

// Item is a pointer to a struct that embeds a [Timer].
type Item interface{ timer() *Timer }

// Queue orders items by deadline. The zero value is empty.
type Queue[T Item] struct{ items byDeadline[T] }

// Set starts or moves the item's timer. A deadline of [Never] stops it.
func (q *Queue[T]) Set(item T, at Time) {
	t := item.timer()
	t.at = at
	switch running := t.place != 0; {
	case running && at == Never:
		heap.Remove(&q.items, t.place-1)
	case running:
		heap.Fix(&q.items, t.place-1)
	case at != Never:
		heap.Push(&q.items, item)
	}
}

// Lower makes the item's timer expire no later than at.
func (q *Queue[T]) Lower(item T, at Time) {
	if at < item.timer().At() {
		q.Set(item, at)
	}
}

// Next returns the earliest deadline, or [Never].
func (q *Queue[T]) Next() Time {
	if len(q.items) == 0 {
		return Never
	}
	return q.items[0].timer().at
}

// Due returns the earliest item if its deadline has come. It stays queued.
func (q *Queue[T]) Due(now Time) (item T, ok bool) {
	if q.Next() > now {
		return item, false
	}
	return q.items[0], true
}

// byDeadline implements [heap.Interface].
type byDeadline[T Item] []T

func (h *byDeadline[T]) Len() int { return len(*h) }

func (h *byDeadline[T]) Less(i, j int) bool { return (*h)[i].timer().at < (*h)[j].timer().at }

func (h *byDeadline[T]) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].timer().place, s[j].timer().place = i+1, j+1
}

func (h *byDeadline[T]) Push(x any) {
	item, _ := x.(T)
	*h = append(*h, item)
	item.timer().place = len(*h)
}

func (h *byDeadline[T]) Pop() any {
	s, last := *h, len(*h)-1
	item := s[last]
	item.timer().place = 0
	clear(s[last:])
	if *h = s[:last]; last <= cap(s)/4 {
		*h = append(byDeadline[T](nil), *h...)
	}
	return item
}
