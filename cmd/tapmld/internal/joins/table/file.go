// Package table reads join files as people and spreadsheets save them, and guesses what
// their columns hold. A plain list or a playlist is a table of one column. It knows
// nothing of how channels add up.
package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/lines"
)

const (
	// maxFileSize is far above what the default limit on groups needs.
	maxFileSize   = 256 << 20
	maxTitleLines = 20
)

var errTooLarge = fmt.Errorf("it is over %d MiB, the limit for a join file; write ranges as GROUP+COUNT", maxFileSize>>20)

// Read adds to l the channels of a join file: a list with a channel on each line, an
// M3U playlist, or a table. Errors and notes about a line start with name:number.
// A note tells of a line that was skipped, though it may have been meant.
func Read(l *joins.List, name string, r io.Reader, note func(string)) error {
	if file, ok := r.(interface{ Stat() (fs.FileInfo, error) }); ok {
		if info, err := file.Stat(); err == nil && info.Size() > maxFileSize {
			return fmt.Errorf("%s: %w", name, errTooLarge)
		}
	}
	text, err := lines.NewReader(&boundedReader{r, maxFileSize})
	if err != nil {
		return fmt.Errorf("%s: %w; export it as CSV", name, err)
	}
	f := file{name: name, lines: text, list: l, note: note}
	for {
		line, err := text.Next()
		switch f.start = text.Number(); {
		case errors.Is(err, io.EOF) && !f.begun:
			return cmp.Or(f.broken, f.title)
		case errors.Is(err, io.EOF):
			return nil
		case err == nil:
			err = f.readLine(line)
		}
		if err != nil {
			return f.locate(err)
		}
	}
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

// file tells the kinds of line apart. A playlist's directives are comments, of which
// one names the next channel, and its other lines are channels.
type file struct {
	name  string
	lines *lines.Reader
	start int // the number of the line being read
	list  *joins.List
	note  func(string)

	rowParser
	begun    bool   // a channel or a header has been read
	nextName string // from a playlist

	// The lines before that which are no channels pass for a title if a table
	// follows. One that has something like an address needs a header to follow.
	title, broken error
	titleLines    int
}

// locatedError has its file and line in it.
type locatedError struct{ error }

func (e locatedError) Unwrap() error { return e.error }

func (f *file) locate(err error) error {
	switch {
	case errors.As(err, new(locatedError)):
		return err
	case errors.Is(err, errTooLarge), errors.As(err, new(joins.LimitError)):
		return locatedError{fmt.Errorf("%s: %w", f.name, err)} // No one line is to blame.
	}
	return locatedError{fmt.Errorf("%s:%d: %w", f.name, f.start, err)}
}

func (f *file) readLine(line string) error {
	text, _, _ := strings.Cut(line, "#")
	if strings.TrimSpace(text) == "" {
		if title, ok := playlistTitle(line); ok {
			f.nextName = title
		}
		f.readComment(line)
		return nil
	}
	c, err := joins.Parse(text)
	if err == nil && (f.header == nil || f.header.commented) {
		if err := cmp.Or(f.broken, f.title); !f.begun && err != nil {
			return err // In a plain list it is more likely a mistake than a title.
		}
		return f.add(c)
	}

	line, err = f.completeRow(line)
	if err != nil || isBlank(line) {
		return err
	}
	if h := parseHeader(line); h != nil {
		f.header, f.begun = h, true
		return h.check()
	}
	switch c, err = f.parse(line); {
	case err == nil && !f.begun && f.broken != nil:
		return f.broken
	case err == nil:
		return f.add(c)
	case f.begun:
		return err
	}
	return f.readTitle(line, err)
}

// readTitle puts off the error of a line that comes before all channels.
func (f *file) readTitle(line string, err error) error {
	if mentionsAddress(line) {
		f.broken = cmp.Or(f.broken, f.locate(err))
	} else {
		f.title = cmp.Or(f.title, f.locate(fmt.Errorf("%w; start a title or a comment with #", err)))
	}
	if f.titleLines++; f.titleLines > maxTitleLines {
		return cmp.Or(f.broken, f.title)
	}
	return nil
}

func (f *file) add(c joins.Channel) error {
	c.Name = cmp.Or(c.Name, f.nextName)
	f.begun, f.nextName = true, ""
	return f.list.Add(c)
}

// readComment looks for the two things that a spreadsheet starts with #: a header
// whose first column is the row's number, and a row whose first cell is a name.
func (f *file) readComment(line string) {
	rest, ok := strings.CutPrefix(line, "#")
	if !ok || rest == "" || rest[0] == ' ' {
		return
	}
	if f.header == nil && strings.Contains(delimiters, rest[:1]) {
		if h := parseHeader(line); h != nil && h.check() == nil {
			f.header, h.commented = h, true
		}
	} else if f.header != nil && f.header.roles[0] == roleOther {
		if _, err := (&rowParser{header: f.header}).parse(rest); err == nil {
			f.note(fmt.Sprintf("%s:%d: the row starts with #, so it is skipped as a comment; put its first cell in quotes to join it", f.name, f.start))
		}
	}
}

// completeRow adds the lines that a cell in quotes goes on over.
func (f *file) completeRow(line string) (string, error) {
	row := []byte(line)
	for open := endsInQuotes(line, false); open; {
		next, err := f.lines.Next()
		if errors.Is(err, io.EOF) || len(row) > lines.MaxLength {
			return "", errors.New("a quotation mark opens a cell, and none closes it")
		} else if err != nil {
			return "", err
		}
		row, open = append(append(row, ' '), next...), endsInQuotes(next, true)
	}
	return string(row), nil
}
