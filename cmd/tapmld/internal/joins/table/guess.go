package table

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

const headerHint = "name the columns in a header, like: name,source,group,port"

// firstUserPort parts the numbers that may be ports from those of rows and of
// television channels.
const firstUserPort = 1024

// guesser reads rows that have no header, by what each cell looks like. It refuses
// what it could misread.
type guesser struct {
	// nearby has a cell that was seen in each of the two columns on either side of
	// the group, so that a damaged source or port does not pass for a name.
	nearby [5]seenCell

	titles   []string // the last lines above the table, of which one may be a header
	headings []string // its cells, once the first row has shown which
}

type seenCell struct {
	text string
	role role
}

func (g *guesser) parse(row string, doubts *doubts) (joins.Channel, error) {
	if c, err := joins.Parse(clean(row)); err == nil {
		return c, nil
	}
	var first error
	for _, delimiter := range delimiters {
		cells := split(cutComment(row, delimiter), delimiter)
		if len(cells) < 2 && delimiter != ' ' {
			continue
		}
		c, at, roles, err := guess(cells)
		if err == nil {
			g.doubt(delimiter, cells, at, roles, doubts)
		}
		if err == nil && delimiter != ' ' { // Spaces make no true columns.
			c.Name = nameIn(cells, roles, nil)
			return c, g.compare(cells, at, roles)
		} else if err == nil {
			c.Name = nameInWords(cells, roles)
			return c, nil
		}
		first = cmp.Or(first, err)
	}
	return joins.Channel{}, first
}

func (g *guesser) compare(cells []string, at int, roles []role) error {
	for i := max(0, at-2); i < min(len(cells), at+3); i++ {
		if i == at || isPlaceholder(cells[i]) {
			continue
		}
		this, seen := seenCell{cells[i], roles[i]}, &g.nearby[2+i-at]
		if seen.text != "" && (seen.role == roleOther) != (this.role == roleOther) {
			return fmt.Errorf("one column holds both %s and %s; correct one, or %s", joins.Quote(seen.text), joins.Quote(this.text), headerHint)
		}
		*seen = this
	}
	return nil
}

// guess also returns which cell is the group, and what it took the others for.
func guess(cells []string) (c joins.Channel, at int, roles []role, err error) {
	at, d, err := findGroup(cells, func(int) bool { return true })
	if errors.Is(err, errNoGroup) && len(cells) == 1 {
		_, err = joins.ParseGroup(cells[0])
	}
	if err != nil {
		return c, at, nil, err
	}
	r, roles := rowDraft{Draft: d}, make([]role, len(cells))
	afterAddresses := false // only the group and its source stand before this cell
	for i, cell := range cells {
		if i == at || isPlaceholder(cell) {
			afterAddresses = afterAddresses || i == at
			continue
		}
		if roles[i], err = guessRole(cell, i > at, afterAddresses); err != nil {
			return c, at, nil, err
		}
		if roles[i] == roleSource && len(r.Include) > 0 && !slices.Contains(roles, roleMode) {
			return c, at, nil, fmt.Errorf("the row has more than a source and a group; give each source a row of its own, or %s", headerHint)
		}
		if err := r.take(roles[i], cell); err != nil {
			return c, at, nil, err
		}
		afterAddresses = afterAddresses && roles[i] == roleSource
	}
	c, err = r.finish()
	return c, at, roles, err
}

func guessRole(cell string, afterGroup, afterAddresses bool) (role, error) {
	digits, isNumber := digitsOf(cell)
	port, _ := joins.ParsePort(digits)
	switch word := strings.ToLower(cell); {
	case isNumber && afterAddresses && (port == 0 || port >= firstUserPort):
		return rolePort, nil
	case isNumber && (afterGroup || port >= firstUserPort):
		return roleOther, fmt.Errorf("cannot tell whether %s is the port; write the channel as [GROUP]:PORT, or %s", joins.Quote(cell), headerHint)
	case strings.HasPrefix(cell, "+"):
		return roleCount, nil
	case word == "rtp" || word == "udp":
		return roleProtocol, nil
	case word == "include" || word == "exclude" || word == "block":
		return roleMode, nil
	case mentionsAddress(cell) || hostNamePattern.MatchString(cell):
		return roleSource, nil
	}
	return roleOther, nil
}
