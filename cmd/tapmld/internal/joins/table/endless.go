package table

import (
	"bytes"
	"compress/flate"
	"errors"
	"io"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

var errEndless = errors.New("it goes on and on with no new channel; if it does end, save it as a file and name that")

const (
	// firstLook is in lines, of which a long one counts once more for each lineBytes.
	firstLook = 1 << 14
	lineBytes = 128

	// maxSkipped is how many skipped streams pass for progress.
	maxSkipped = 1 << 17

	// patience is how long a pipe that makes no progress may flow on. Of a pause, only
	// maxPause counts.
	patience = 750 * time.Millisecond
	maxPause = patience / 10

	// maxHeld bounds what is kept of it meanwhile, once compressed.
	maxHeld = 16 << 20
)

// progress finds out a pipe that never ends, and passes no limit because it only repeats
// itself. It looks each time that four times as much has been read, so its cost stays a
// share of the reading.
type progress struct {
	nextLook int
	found    uint64 // at the last look
}

func newProgress() *progress { return &progress{nextLook: firstLook} }

func (p *progress) check(l *joins.List, lines, size, skipped int) error {
	if lines+size/lineBytes < p.nextLook {
		return nil
	}
	found, err := l.Joins()
	if found += uint64(min(skipped, maxSkipped)); err == nil && found == p.found && p.nextLook > firstLook {
		err = errEndless
	}
	p.found, p.nextLook = found, 4*p.nextLook
	return err
}

// readToEnd returns the rest of a pipe, if that ends soon. Taking it in is far quicker than
// parsing it, and what only repeats itself takes little memory once it is compressed.
func readToEnd(r io.Reader) (io.Reader, error) {
	var held bytes.Buffer
	packer, _ := flate.NewWriter(&held, flate.BestSpeed) // The level is valid.
	chunk := make([]byte, 64<<10)
	for spent := time.Duration(0); spent < patience && held.Len() < maxHeld; {
		start := time.Now()
		n, err := r.Read(chunk)
		if _, _ = packer.Write(chunk[:n]); errors.Is(err, io.EOF) { // A buffer takes all.
			return flate.NewReader(&held), packer.Close()
		} else if err != nil {
			return nil, err
		}
		spent += min(time.Since(start), maxPause)
	}
	return nil, errEndless
}
