package addr

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
)

// secret keeps anyone from choosing addresses that collide.
var secret = [4]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64(), rand.Uint64()}

// hash gives each run of eight consecutive addresses consecutive values. Groups are
// mostly handed out in ranges, and a run then costs one cache miss, not eight.
//
// It mixes by multiplying, as Go's own maps do on processors without AES. Package
// maphash is slower for a key this short.
func hash(a Addr) uint32 {
	first, last := binary.BigEndian.Uint64(a[:8]), binary.BigEndian.Uint64(a[8:])
	high, low := bits.Mul64(first^secret[0], last>>3^secret[1])
	high, low = bits.Mul64(high^secret[2], low^secret[3])
	return uint32(high^low)<<3 | uint32(last&7)
}

// index leads from the hash of a key to its position in a list. It is a hash table
// with linear probing, whose size is a power of two. It holds no key, so it is a
// fraction of the size of a built-in map, and grows without reading any.
type index []slot

// slot is free while it is zero.
type slot struct {
	hash     uint32
	position int32 // plus one
}

// slotsFor returns the size of the smallest index with room for a quarter more than n entries.
func slotsFor(n int) int {
	size := 1 << bits.Len(uint(n))
	for room(size) < n+n/4 {
		size *= 2
	}
	return size
}

func newSlots(size int) index {
	x := make(index, size)
	clear(x) // A fresh page that is read before it is written takes two faults.
	return x
}

// room keeps half the slots of a large index free, as runs make the searches long in a
// fuller one. Small ones are many, and their searches stay in the cache.
func room(slots int) int {
	if slots <= 2048 {
		return slots / 4 * 3
	}
	return slots / 2
}

func (x index) home(hash uint32) int { return int(hash) & (len(x) - 1) }

func (x index) next(i int) int { return (i + 1) & (len(x) - 1) }

func (x index) add(hash uint32, position int) {
	i := x.home(hash)
	for x[i] != (slot{}) {
		i = x.next(i)
	}
	x[i] = slot{hash, int32(position + 1)}
}

func (x index) doubled() index {
	larger := newSlots(2 * len(x))
	for _, s := range x {
		if s != (slot{}) {
			larger.add(s.hash, int(s.position-1))
		}
	}
	return larger
}

// slotOf returns where an entry that is in the index stands.
func (x index) slotOf(hash uint32, position int) int {
	i := x.home(hash)
	for int(x[i].position) != position+1 {
		i = x.next(i)
	}
	return i
}

func (x index) move(hash uint32, from, to int) { x[x.slotOf(hash, from)].position = int32(to + 1) }

// remove closes the gap with the slots behind it, so that no search ends too early.
func (x index) remove(hash uint32, position int) {
	gap, mask := x.slotOf(hash, position), len(x)-1
	for i := x.next(gap); x[i] != (slot{}); i = x.next(i) {
		if (i-x.home(x[i].hash))&mask >= (i-gap)&mask {
			x[gap], gap = x[i], i
		}
	}
	x[gap] = slot{}
}
