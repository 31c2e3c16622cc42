package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/lines"
)

const maxTitleLines = 20

// rows tells the kinds of line apart in a list, a table or an M3U playlist. A playlist's
// directives are comments, of which one names the next channel, and its other lines are
// channels.
type rows struct {
	*file
	rowParser
	begun    bool         // a channel or a header has been read
	nextName string       // from a playlist
	lone     *loneHeading // nil unless the header may be a category

	// The lines before that which are no channels pass for a title if a table
	// follows. One that has something like an address needs a header to follow.
	title, broken error
	titleLines    int
}

func readRows(file *file) error {
	f := &rows{file: file}
	for {
		line, err := f.next()
		switch {
		case errors.Is(err, io.EOF) && !f.begun:
			return cmp.Or(f.broken, f.title)
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
		if read := formatOf(line); read != nil && !f.begun && f.broken == nil {
			if isTitle, err := f.isTitle(line); err != nil {
				return err
			} else if !isTitle {
				f.unusable = tally{} // Those were a title, such as the "SDP:" that ffmpeg prints.
				return read(file, line)
			}
		}
		if err := f.readLine(line); err != nil {
			return err
		}
	}
}

var xmlStart = regexp.MustCompile(`^<(\?xml|!--|(\w+:)?playlist\b)`)

// formatOf returns the reader of any other format that starts with this line.
func formatOf(line string) func(f *file, first string) error {
	switch line = strings.TrimSpace(line); {
	case line == sdpStart:
		return readSDP
	case strings.EqualFold(line, plsStart):
		return readPLS
	case strings.HasPrefix(line, "<") && xmlStart.MatchString(line):
		return readXSPF
	}
	return nil
}

var (
	// formatLine is how the lines of those formats start.
	formatLine = regexp.MustCompile(`^([<;]|[\w-]+\s*=)`)
	trackList  = regexp.MustCompile(`<(\w+:)?trackList\b`)
)

// isTitle reports whether a line that could start another format stands above a table. What
// comes up to the first group tells.
func (f *rows) isTitle(first string) (bool, error) {
	if first = strings.TrimSpace(first); mentionsAddress(first) || first[0] == '<' && !strings.HasSuffix(first, ">") {
		return false, nil
	}
	var ahead []string
	header := false
	defer func(line int) { f.start = line; f.lines.Unread(ahead) }(f.start)
	for size := 0; size < lines.MaxLength; {
		line, err := f.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return false, f.locate(err)
		}
		ahead, size = append(ahead, line), size+len(line)+lineBytes
		switch line = clean(line); {
		case line == "" || line[0] == '#':
		case trackList.MatchString(line):
			return false, nil
		case namesGroup(line):
			_, err := joins.Parse(line) // A plain list has no title.
			return header || err != nil && !formatLine.MatchString(line), nil
		case !formatLine.MatchString(line) && parseHeader(line) != nil:
			header = true
		}
	}
	return header, nil
}

func (f *rows) readLine(line string) error {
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
	if line, err = f.completeRow(line); err != nil {
		return err
	}
	return f.readRow(line)
}

func (f *rows) readRow(row string) error {
	switch {
	case f.SkipUnusable && mentionsAddress(row) && !namesGroup(row):
		f.nextName = ""
		f.skip(true) // A long playlist is spared the guessing.
		return nil
	case isBlank(row):
		return nil
	}
	isCategory := f.begun && f.isCategory(row)
	if h := parseHeader(row); h != nil {
		return f.takeHeader(h, isCategory)
	} else if isCategory {
		f.categories.add(f.start)
		return nil
	}
	c, err := f.parseRow(row)
	switch {
	case err == nil && !f.begun && f.broken != nil:
		return f.broken
	case err == nil:
		f.doubts.tell(f.note)
		return f.add(c)
	case !f.begun && !mentionsAddress(row):
		f.guesser.addTitle(row)
		err = fmt.Errorf("%w; start a title or a comment with #", err)
	}
	f.nextName = ""
	if err = f.reject(row, err); err == nil || f.begun {
		return err
	}
	return f.readTitle(row, err)
}

func (f *rows) takeHeader(h *header, mayBeCategory bool) error {
	if !f.begun {
		f.unusable = tally{} // Those were its title.
	}
	if column, isLone := h.loneColumn(); !isLone || !mayBeCategory {
		f.lone = nil
	} else if f.lone == nil {
		f.lone = &loneHeading{line: f.start, column: column, above: f.header}
	} else {
		f.lone.line, f.lone.column = f.start, column
	}
	f.header, f.begun = h, true
	return h.check()
}

// loneHeading is a row of one word within a table. "URL;" heads a new table, but "Channels;;"
// is a category, and only the rows below them tell which is which.
type loneHeading struct {
	line   int // zero once it has been counted as a category
	column int
	above  *header // nil for none
}

// parseRow goes by the header above a lone heading, if the row fits that and not the heading.
func (f *rows) parseRow(row string) (joins.Channel, error) {
	if lone, h := f.lone, f.header; lone != nil && !h.describes(lone.column, row) {
		f.header = lone.above
		c, err := f.parse(row)
		if f.header = h; err == nil {
			if lone.line != 0 {
				f.categories.add(lone.line)
			}
			lone.line = 0
			return c, nil
		}
	} else if lone != nil {
		f.lone = nil
	}
	return f.parse(row)
}

// readTitle puts off the error of a line that comes before all channels.
func (f *rows) readTitle(line string, err error) error {
	if mentionsAddress(line) {
		f.broken = cmp.Or(f.broken, f.locate(err))
	} else {
		f.title = cmp.Or(f.title, f.locate(err))
	}
	if f.titleLines++; f.titleLines > maxTitleLines {
		return cmp.Or(f.broken, f.title)
	}
	return nil
}

func (f *rows) add(c joins.Channel) error {
	c.Name = cmp.Or(c.Name, f.nextName)
	f.begun, f.nextName = true, ""
	return f.list.Add(c)
}

// readComment looks for the two things that a spreadsheet starts with #: a header
// whose first column is the row's number, and a row whose first cell is a name.
func (f *rows) readComment(line string) {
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
			f.note("the row starts with #, so it is skipped as a comment; put its first cell in quotes to join it")
		}
	}
}

// completeRow adds the lines that a cell in quotes goes on over.
func (f *rows) completeRow(line string) (string, error) {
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
