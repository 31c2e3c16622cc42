package fifo

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestAQueueActsAsAListAndKeepsNoSparePage(t *testing.T) {
	sizes := rapid.OneOf(rapid.IntRange(0, 3), rapid.IntRange(pageSize-2, pageSize+2), rapid.IntRange(0, 3*pageSize))
	mldtest.Check(t, func(t *rapid.T) {
		var q Queue[int]
		var want [][]byte
		pushed := 0
		t.Repeat(map[string]func(*rapid.T){
			"push": func(t *rapid.T) {
				b := make([]byte, sizes.Draw(t, "size"))
				for i := range b {
					b[i] = byte(pushed + i*7 + i>>8)
				}
				q.Push(pushed, b)
				want, pushed = append(want, b), pushed+1
			},
			"pop": func(t *rapid.T) {
				b := make([]byte, sizes.Draw(t, "room"))
				label, n, ok := q.Pop(b)
				if ok != (len(want) > 0) {
					t.Fatalf("popped: %t, with %d queued", ok, len(want))
				} else if !ok {
					return
				}
				if label != pushed-len(want) || !bytes.Equal(b[:n], want[0][:min(len(b), len(want[0]))]) {
					t.Fatalf("got label %d with %d bytes, want label %d", label, n, pushed-len(want))
				}
				want = want[1:]
			},
			"": func(t *rapid.T) {
				held, needed := 0, len(bytes.Join(want, nil))
				for p := q.head; p != nil; p = p.next {
					held += pageSize
				}
				if held >= needed+2*pageSize || needed == 0 && held > 0 {
					t.Fatalf("%d bytes in pages of %d", needed, held)
				}
			},
		})
	})
}

func TestTheOrderOutlastsARingThatGrowsAndShrinks(t *testing.T) {
	var q Queue[int]
	pushed, popped := 0, 0
	for _, length := range []int{5000, 700, 3000, 100, 1025, 0} {
		for ; pushed-popped < length; pushed++ {
			q.Push(pushed, nil)
		}
		for ; pushed-popped > length; popped++ {
			if label, _, _ := q.Pop(nil); label != popped {
				t.Fatalf("got label %d, want %d", label, popped)
			}
		}
		if len(q.entries) > max(keptEntries, 4*length) {
			t.Errorf("%d entries in a ring of %d", length, len(q.entries))
		}
	}
}
