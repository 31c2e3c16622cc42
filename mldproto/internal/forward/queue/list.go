package queue

import "slices"

// keptRoom is how many elements a list may keep room for, however few it has.
const keptRoom = 128

// list is a queue that reuses its room. The zero value is empty.
type list[E any] struct {
	items []E
	head  int
}

func (l *list[E]) len() int { return len(l.items) - l.head }

func (l *list[E]) first() E { return l.items[l.head] }

func (l *list[E]) push(e E) {
	if len(l.items) == cap(l.items) && l.head > len(l.items)/2 {
		l.items, l.head = slices.Delete(l.items, 0, l.head), 0
	}
	l.items = append(l.items, e)
}

func (l *list[E]) pop() (e E) {
	e, l.items[l.head] = l.items[l.head], e
	switch l.head++; {
	case cap(l.items) > keptRoom && l.len() < cap(l.items)/4:
		l.items, l.head = append([]E(nil), l.items[l.head:]...), 0
	case l.len() == 0:
		l.items, l.head = l.items[:0], 0
	}
	return e
}
