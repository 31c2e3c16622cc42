package traffic

import (
	"io"
	"os"
)

// A write tells nothing until all of it is taken, so these sizes set the slowest pace
// that can be told from a stall.
const (
	pipePiece = 4 << 10 // A pipe makes room a page at a time.
	diskPiece = 256 << 10
)

// pieces is a writer that shows its progress through a large write.
type pieces struct {
	to    io.Writer
	size  int
	moved func() // is called after each piece
}

func inPieces(w io.Writer, moved func()) *pieces {
	if f, ok := w.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			return &pieces{w, diskPiece, moved}
		}
	}
	return &pieces{w, pipePiece, moved}
}

func (p *pieces) Write(b []byte) (written int, err error) {
	for written < len(b) {
		n, err := p.to.Write(b[written:min(written+p.size, len(b))])
		if written += n; err != nil {
			return written, err
		}
		p.moved()
	}
	return written, nil
}
