package sched

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

type item struct {
	Timer
	id int
}

func TestQueueYieldsTheEarliest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[*item]
		items, want := make([]item, 10), slices.Repeat([]Time{Never}, 10)
		for range 100 {
			i := rapid.IntRange(0, 9).Draw(t, "item")
			at := rapid.SampledFrom([]Time{0, 1, 2, 3, 4, 5, 6, Never, Never}).Draw(t, "at")
			items[i].id = i
			if rapid.Bool().Draw(t, "lower") {
				q.Lower(&items[i], at)
				want[i] = min(want[i], at)
			} else {
				q.Set(&items[i], at)
				want[i] = at
			}
			first := slices.Min(want)
			due, ok := q.Due(3)
			if q.Next() != first || items[i].At() != want[i] || ok != (first <= 3) || ok && want[due.id] != first {
				t.Fatalf("next %d, due %v; deadlines %v", q.Next(), due, want)
			}
		}
	})
}

func TestAQueueGivesBackRoom(t *testing.T) {
	var q Queue[*Timer]
	timers := make([]Timer, 1000)
	for i := range timers {
		q.Set(&timers[i], Time(i))
	}
	for i := range timers[1:] {
		q.Set(&timers[i], Never)
	}
	if cap(q.items) > 4 || q.Next() != 999 {
		t.Errorf("one timer, due at %d, holds room for %d", q.Next(), cap(q.items))
	}
}
