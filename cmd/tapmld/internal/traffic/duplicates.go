package traffic

import (
	"hash/maphash"
	"net/netip"
	"time"
)

// A generation of [Duplicates] ends at either of these. Two are kept.
const (
	generationSize = 8192
	generationTime = 2 * time.Second
)

var duplicateSeed = maphash.MakeSeed()

// Duplicates finds RTP packets that come twice. It compares whole packets and soon forgets
// them, so that a sender which uses its sequence numbers again loses nothing. The zero value
// is ready to use, by one goroutine.
type Duplicates struct {
	current, previous map[uint64]struct{}
	began             time.Time // the current generation
}

// Seen notes a packet, and reports whether the same came shortly before.
func (d *Duplicates) Seen(now time.Time, source, group netip.Addr, packet []byte) bool {
	switch age := now.Sub(d.began); {
	case d.current == nil || age >= 2*generationTime:
		d.current, d.previous, d.began = map[uint64]struct{}{}, map[uint64]struct{}{}, now
	case age >= generationTime || len(d.current) >= generationSize:
		clear(d.previous)
		d.current, d.previous, d.began = d.previous, d.current, now
	}
	var h maphash.Hash
	h.SetSeed(duplicateSeed)
	from, to := source.As16(), group.As16()
	for _, part := range [][]byte{from[:], to[:], packet} {
		_, _ = h.Write(part) // It never fails.
	}
	sum := h.Sum64()
	_, old := d.previous[sum]
	if _, recent := d.current[sum]; recent || old {
		return true
	}
	d.current[sum] = struct{}{}
	return false
}
