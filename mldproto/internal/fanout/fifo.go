package fanout

import "slices"

// keptRoom is how many elements a fifo may keep room for, however few it has.
const keptRoom = 128

// fifo is a list that reuses its room. The zero value is empty.
type fifo[E any] struct {
	list []E
	head int
}

func (f *fifo[E]) len() int { return len(f.list) - f.head }

func (f *fifo[E]) first() E { return f.list[f.head] }

func (f *fifo[E]) push(e E) {
	if len(f.list) == cap(f.list) && f.head > len(f.list)/2 {
		f.list, f.head = slices.Delete(f.list, 0, f.head), 0
	}
	f.list = append(f.list, e)
}

func (f *fifo[E]) pop() (e E) {
	e, f.list[f.head] = f.list[f.head], e
	switch f.head++; {
	case cap(f.list) > keptRoom && f.len() < cap(f.list)/4:
		f.list, f.head = append([]E(nil), f.list[f.head:]...), 0
	case f.len() == 0:
		f.list, f.head = f.list[:0], 0
	}
	return e
}
