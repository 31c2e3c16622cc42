package joins

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/tapmld/tapmld/mldproto"
)

// Names are only for people, so past these limits channels are joined without them.
const (
	maxNames        = 1 << 16
	maxNamesOfGroup = 64
	maxNameLength   = 60 // in characters
)

// Name is what a join file calls a channel of some group.
type Name struct {
	Text   string     // is safe to print
	Source netip.Addr // zero unless the channel has just one
	Port   uint16     // zero for each of the instance's ports
}

// Names has the names of each group's channels, in the order of the files.
type Names map[netip.Addr][]Name

// Names returns the names of the channels that have been added.
func (l *List) Names() Names { return l.names.byGroup }

// nameList collects names. A repeat uses up room too, which bounds the work.
type nameList struct {
	byGroup Names
	added   int
}

func (n nameList) clone() nameList { return nameList{maps.Clone(n.byGroup), n.added} }

func (n *nameList) add(c Channel) {
	if c.Name == "" || n.added == maxNames {
		return
	}
	name := Name{Text: printable(c.Name), Port: c.Port}
	if c.Filter.Mode == mldproto.ModeInclude && len(c.Filter.Sources) == 1 {
		name.Source = c.Filter.Sources[0]
	}
	if n.byGroup == nil {
		n.byGroup = Names{}
	}
	for group := range c.Groups() {
		if name.Text == "" || n.added == maxNames {
			return
		}
		n.added++
		if known := n.byGroup[group]; len(known) < maxNamesOfGroup && !slices.Contains(known, name) {
			n.byGroup[group] = append(slices.Clip(known), name) // A clone shares the old list.
		}
	}
}

// printable returns a short line, with nothing in it that steers a terminal or the
// direction of text.
func printable(text string) string {
	var kept []rune
	for _, r := range text {
		switch {
		case unicode.IsSpace(r):
			if len(kept) > 0 && kept[len(kept)-1] != ' ' {
				kept = append(kept, ' ')
			}
		case !unicode.IsGraphic(r):
		case len(kept) >= maxNameLength:
			return strings.TrimSpace(string(kept[:maxNameLength-3])) + "..."
		default:
			kept = append(kept, r)
		}
	}
	return strings.TrimSpace(string(kept))
}
