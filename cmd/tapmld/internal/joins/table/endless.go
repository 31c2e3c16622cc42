package table

import (
	"errors"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

var errEndless = errors.New("it goes on and on with no new channel; if it does end, save it as a file and name that")

const (
	// firstLook is in lines, of which a long one counts once more for each lineBytes.
	firstLook = 1 << 14
	lineBytes = 128

	// maxSkipped is how many skipped streams pass for progress.
	maxSkipped = 1 << 17
)

// progress finds out a pipe that never ends, and passes no limit because it only repeats
// itself. It looks each time that four times as much has been read, so its cost stays a
// share of the reading.
type progress struct {
	nextLook int
	found    uint64 // at the last look
}

func newProgress() *progress { return &progress{nextLook: firstLook} }

func (p *progress) check(l *joins.List, lines, bytes, skipped int) error {
	if lines+bytes/lineBytes < p.nextLook {
		return nil
	}
	found, err := l.Joins()
	if found += uint64(min(skipped, maxSkipped)); err == nil && found == p.found && p.nextLook > firstLook {
		err = errEndless
	}
	p.found, p.nextLook = found, 4*p.nextLook
	return err
}
