package table

import (
	"fmt"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

const plsStart = "[playlist]"

// pls reads a playlist of numbered keys, such as File1=URL and Title1=NAME.
type pls struct {
	*file
	number string // of the entry being read
	entry  entry
}

func readPLS(f *file, _ string) error {
	p := &pls{file: f}
	if err := f.eachLine(p.readLine); err != nil {
		return err
	}
	return f.addEntry(p.entry)
}

func (p *pls) readLine(line string) error {
	if line = clean(line); line == "" || line[0] == ';' || line[0] == '#' || strings.EqualFold(line, plsStart) {
		return nil
	}
	key, value, found := strings.Cut(line, "=")
	key = strings.ToLower(strings.TrimSpace(key))
	name := strings.TrimRight(key, "0123456789")
	switch number := key[len(name):]; {
	case strings.ContainsAny(key, ":/") || !found && name != "title" && name != "file" && name != "length":
		return fmt.Errorf("%s is no line of a PLS playlist; write an entry like File1=udp://@[ff3e::1234]:5004", joins.Quote(line))
	case name != "file" && name != "title":
		return nil
	case number != p.number || name == "file" && p.entry.line != 0:
		if err := p.addEntry(p.entry); err != nil {
			return err
		}
		p.number, p.entry = number, entry{}
	}
	if name == "title" {
		p.entry.title = value
	} else {
		p.entry.location, p.entry.line = clean(value), p.start
	}
	return nil
}
