package table

import (
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// entry is one item of a PLS or XSPF playlist.
type entry struct {
	location, title string
	line            int // of the location; zero if there is none
}

// unescaper undoes what players do to the addresses in a URL.
var unescaper = strings.NewReplacer("%5B", "[", "%5b", "[", "%5D", "]", "%5d", "]", "%3A", ":", "%3a", ":", "%40", "@")

// addEntry comes once the title is known, so it blames the location's line itself.
func (f *file) addEntry(e entry) error {
	if e.line == 0 {
		return nil
	}
	defer func(line int) { f.start = line }(f.start)
	f.start = e.line
	location := unescaper.Replace(e.location)
	c, err := joins.Parse(location)
	if c.Name = e.title; err == nil {
		err = f.list.Add(c)
	} else {
		err = f.reject(location, err)
	}
	if err != nil {
		return f.locate(err)
	}
	return nil
}
