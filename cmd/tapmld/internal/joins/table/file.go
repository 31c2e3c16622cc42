// Package table reads join files as people, spreadsheets and players save them, and
// guesses what their columns hold. A plain list or an M3U playlist is a table of one
// column. It knows nothing of how channels add up.
package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/lines"
)

const (
	// maxFileSize is far above what the default limit on groups needs.
	maxFileSize = 256 << 20
	maxNotes    = 20
)

var errTooLarge = fmt.Errorf("it is over %d MiB, the limit for a join file; write ranges as GROUP+COUNT", maxFileSize>>20)

// Options is what to do about lines that are in doubt.
type Options struct {
	// SkipUnusable passes over the entries that are no IPv6 multicast channel.
	SkipUnusable bool

	// Note, if set, is told of what was skipped or guessed, and may have been meant otherwise.
	Note func(string)
}

// Read adds to l the channels of a join file: a list with a channel on each line, a
// table, an M3U, PLS or XSPF playlist, or SDP. Errors and notes about a line start with
// name:number.
func Read(l *joins.List, name string, r io.Reader, options Options) error {
	f := &file{Options: options, name: name, list: l, in: &boundedReader{r, maxFileSize}, progress: newProgress()}
	if opened, ok := r.(interface{ Stat() (fs.FileInfo, error) }); ok {
		if info, err := opened.Stat(); err == nil && info.Size() > maxFileSize {
			return f.locate(errTooLarge)
		} else if err == nil && info.Mode().IsRegular() {
			f.progress = nil
		}
	}
	var err error
	if f.lines, err = lines.NewReader(f.in); err != nil {
		return fmt.Errorf("%s: %w; export it as CSV", name, err)
	}
	if err := readRows(f); err != nil {
		return f.locate(err)
	}
	f.tell(f.categories, "a row with only a name is skipped as a category")
	f.tell(f.unusable, "an entry that is no IPv6 multicast channel is skipped")
	return nil
}

// boundedReader fails where io.LimitReader would pretend that the file ends.
type boundedReader struct {
	io.Reader
	left int
}

func (r *boundedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if r.left -= n; r.left < 0 {
		return 0, errTooLarge
	}
	return n, err
}

// file is what all formats share: the lines that they read, and where their channels,
// errors and notes go.
type file struct {
	Options
	name     string
	in       *boundedReader
	lines    *lines.Reader
	start    int // the number of the line being read
	list     *joins.List
	progress *progress // nil for a file that is sure to end

	notes                int
	categories, unusable tally
	foreign              int // the unusable entries that are streams of other kinds
}

// next returns a line, or io.EOF.
func (f *file) next() (string, error) {
	line, err := f.lines.Next()
	if f.start = f.lines.Number(); err == nil && f.progress != nil {
		err = f.progress.check(f.list, f.start, maxFileSize-f.in.left, f.foreign)
	}
	if errors.Is(err, errEndless) {
		rest := *f.in // The bound holds for this reading and for the next.
		f.progress = nil
		f.in.Reader, err = readToEnd(&rest)
	}
	return line, err
}

// eachLine calls read with each line that is left.
func (f *file) eachLine(read func(string) error) error {
	for {
		line, err := f.next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = read(line)
		}
		if err != nil {
			return err
		}
	}
}

// locatedError has its file and line in it.
type locatedError struct{ error }

func (e locatedError) Unwrap() error { return e.error }

func (f *file) locate(err error) error {
	switch {
	case errors.As(err, new(locatedError)):
		return err
	case errors.Is(err, errTooLarge), errors.Is(err, errEndless), errors.As(err, new(joins.LimitError)):
		return locatedError{fmt.Errorf("%s: %w", f.name, err)} // No one line is to blame.
	}
	return locatedError{fmt.Errorf("%s:%d: %w", f.name, f.start, err)}
}

func (f *file) note(text string) {
	if f.notes++; f.notes <= maxNotes && f.Note != nil {
		f.Note(fmt.Sprintf("%s:%d: %s", f.name, f.start, text))
	}
}

// tally counts lines of one kind, which get one note together.
type tally struct{ count, first int }

func (t *tally) add(line int) { t.count, t.first = t.count+1, cmp.Or(t.first, line) }

func (f *file) tell(t tally, text string) {
	if t.count > 0 && f.Note != nil {
		f.Note(fmt.Sprintf("%s:%d: %s (%d in all)", f.name, t.first, text, t.count))
	}
}
