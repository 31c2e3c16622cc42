// Package fifo is a queue of byte strings that takes memory only as it fills,
// gives it back as it drains, and allocates nothing in a steady state. It knows
// nothing of what it holds, and has no lock.
package fifo

import "sync"

// pageSize makes a page and its pointer fill one of the allocator's size classes.
const pageSize = 8192 - 16

type page struct {
	next  *page
	bytes [pageSize]byte
}

var pages = sync.Pool{New: func() any { return new(page) }}

// Queue holds byte strings, each with a label. The zero value is empty.
type Queue[Label any] struct {
	entries     []entry[Label] // a ring, whose size is a power of two
	first, used int

	head, tail    *page // the bytes of all entries, end to end
	read, written int   // positions in head and in tail
}

type entry[Label any] struct {
	label Label
	size  int32
}

// A ring shrinks no further than keptEntries, which a burst will need again.
const (
	minEntries  = 4
	keptEntries = 256
)

// Push adds a copy of b.
func (q *Queue[Label]) Push(label Label, b []byte) {
	if q.used == len(q.entries) {
		q.resize(max(minEntries, 2*q.used))
	}
	q.entries[(q.first+q.used)&(len(q.entries)-1)] = entry[Label]{label, int32(len(b))}
	q.used++

	for len(b) > 0 {
		if q.tail == nil || q.written == pageSize {
			q.addPage()
		}
		n := copy(q.tail.bytes[q.written:], b)
		q.written, b = q.written+n, b[n:]
	}
}

// Pop removes the oldest string, and copies as much of it as fits into b.
func (q *Queue[Label]) Pop(b []byte) (label Label, n int, ok bool) {
	if q.used == 0 {
		return label, 0, false
	}
	e := q.entries[q.first]
	q.first, q.used = (q.first+1)&(len(q.entries)-1), q.used-1
	for left := int(e.size); left > 0; {
		part := q.head.bytes[q.read:min(pageSize, q.read+left)]
		n += copy(b[n:], part)
		left -= len(part)
		if q.read += len(part); q.read == pageSize || q.head == q.tail && q.read == q.written {
			q.dropPage()
		}
	}
	if len(q.entries) > keptEntries && q.used <= len(q.entries)/4 {
		q.resize(len(q.entries) / 2)
	}
	return e.label, n, true
}

func (q *Queue[Label]) resize(size int) {
	ring := make([]entry[Label], size)
	copy(ring[copy(ring, q.entries[q.first:]):], q.entries[:q.first])
	q.entries, q.first = ring, 0
}

func (q *Queue[Label]) addPage() {
	p, _ := pages.Get().(*page)
	if q.tail == nil {
		q.head = p
	} else {
		q.tail.next = p
	}
	q.tail, q.written = p, 0
}

func (q *Queue[Label]) dropPage() {
	p := q.head
	if q.head, q.read, p.next = p.next, 0, nil; q.head == nil {
		q.tail = nil
	}
	pages.Put(p)
}
