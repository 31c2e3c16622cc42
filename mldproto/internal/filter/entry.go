package filter

import "github.com/tapmld/tapmld/mldproto/internal/addr"

// entry is the interface state of one group.
type entry struct {
	sources   *sources // nil while no filter names a source
	members   int32    // sockets and plain joins
	excluders int32    // members, own joins and the relay, if they are in EXCLUDE mode
}

type sources struct {
	tallies  addr.Map[tally]
	channels int32 // in an SSM group, how many the relay names
}

// tally counts those that list a source.
type tally struct {
	named   [2]int32 // by Mode
	relayed Listing  // the relay's part in those counts

	touched, was bool // during an edit: whether it has changed, and was admitted before
}

func (e entry) exists() bool { return e.excluders > 0 || e.sources != nil }

func (e entry) tallies() *addr.Map[tally] {
	if e.sources == nil {
		return nil
	}
	return &e.sources.tallies
}

// reported returns the excluders that count in what the link is told; see [Relay].
func (e entry) reported() int32 {
	if e.sources != nil && e.sources.channels > 0 {
		return 0
	}
	return e.excluders
}

// mode applies §4.2: one socket in EXCLUDE mode puts the interface there.
func (e entry) mode() Mode {
	if e.reported() > 0 {
		return Exclude
	}
	return Include
}

func (e entry) lists(s *tally) bool { return s.admitted(e.reported()) == (e.mode() == Include) }

// admitted applies §4.2: a source comes in if any one socket wants it.
func (s tally) admitted(excluders int32) bool {
	return s.named[Include] > 0 || s.named[Exclude] < excluders
}

// relist changes the relay's part, and returns how the count of its named sources moves.
func (s *tally) relist(listing Listing) int32 {
	named := step(s.relayed == Named, listing == Named)
	s.named[Include] += named
	s.named[Exclude] += step(s.relayed == Blocked, listing == Blocked)
	s.relayed = listing
	return named
}
