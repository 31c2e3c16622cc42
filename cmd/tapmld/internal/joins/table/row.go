package table

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// rowParser reads the rows of a file, by its header if it has one that fits.
type rowParser struct {
	header  *header // nil until there is one
	guesser guesser
	doubts  doubts
}

func (t *rowParser) parse(row string) (joins.Channel, error) {
	h := t.header
	if h == nil {
		return t.guesser.parse(row, &t.doubts)
	}
	cells := split(cutComment(row, h.delimiter), h.delimiter)
	for len(cells) > len(h.roles) && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	switch extra := len(cells) - len(h.roles); {
	case len(cells) == 1, h.delimiter == ' ' && extra != 0: // Between spaces, an empty cell or a name of two words shifts the columns.
		return t.guesser.parse(row, &t.doubts)
	case extra > 0:
		return joins.Channel{}, fmt.Errorf("the row has %d cells, and the header %d; put a cell that contains %q in quotes", len(cells), len(h.roles), h.delimiter)
	}
	return h.parse(cells, &t.doubts)
}

var damagedCell = regexp.MustCompile(`(?i)^(#|ff[0-9a-f]{2})`)

// isCategory is true of a table's row that holds only a name, as in "News,,", or only
// cells that mean nothing to a join.
func (t *rowParser) isCategory(row string) bool {
	delimiter := ' '
	if h := t.header; h != nil && !h.commented {
		delimiter = h.delimiter
	} else if i := strings.LastIndexAny(row, strings.TrimSuffix(delimiters, " ")); i >= 0 {
		delimiter = rune(row[i])
	}
	if delimiter == ' ' || mentionsAddress(row) {
		return false
	}
	h, filled := t.header, 0
	onlyRemarks := h != nil && slices.Contains(h.roles, roleGroup)
	for i, cell := range split(row, delimiter) {
		if cell == "" {
			continue
		}
		if port, _ := joins.ParsePort(cell); port >= firstUserPort || damagedCell.MatchString(cell) {
			return false
		}
		filled++
		onlyRemarks = onlyRemarks && i < len(h.roles) && h.roles[i] == roleOther
	}
	return filled == 1 || onlyRemarks
}

// findGroup returns the one cell that is a channel. The header does not decide
// that, as "Group" and "Channel" head categories and names just as often.
func findGroup(cells []string, mayHold func(i int) bool) (at int, d joins.Draft, err error) {
	at, err = -1, errNoGroup
	for i, cell := range cells {
		if !mayHold(i) || !mentionsAddress(cell) {
			continue
		}
		candidate, cellErr := joins.Dissect(cell)
		if cellErr == nil {
			_, cellErr = joins.ParseGroup(candidate.Group)
		}
		switch {
		case cellErr == nil && at >= 0:
			return at, d, fmt.Errorf("the row has two groups, %s and %s; give each a row of its own", joins.Quote(cells[at]), joins.Quote(cell))
		case cellErr == nil:
			at, d, err = i, candidate, nil
		case at < 0 && (errors.Is(err, errNoGroup) || !isSource(cell)):
			err = cellErr
		}
	}
	return at, d, err
}

var errNoGroup = errors.New("the row has no group, such as ff3e::1234")

func isSource(cell string) bool {
	_, err := joins.ParseSource(cell)
	return err == nil
}

func (h *header) parse(cells []string, doubts *doubts) (joins.Channel, error) {
	// Where a column is named for the group, the others may hold any address.
	at, d, err := findGroup(cells, func(i int) bool { return h.roles[i] == roleGroup })
	if errors.Is(err, errNoGroup) {
		at, d, err = findGroup(cells, func(i int) bool { return h.roles[i] == roleOther })
	}
	if err != nil {
		return joins.Channel{}, err
	}
	r := rowDraft{Draft: d}
	for i, cell := range cells {
		if i == at || isPlaceholder(cell) {
			continue
		}
		if h.roles[i] <= roleGroup && isSource(cell) && len(d.Include) == 0 && !slices.Contains(h.roles, roleSource) {
			return joins.Channel{}, fmt.Errorf("the column %s holds the unicast address %s; name it source if that is the sender, or else add an empty column of that name",
				joins.Quote(h.names[i]), joins.Quote(cell))
		}
		if err := r.take(h.roles[i], cell); err != nil {
			return joins.Channel{}, err
		}
	}
	h.takeUnknown(&r, cells, at, doubts)
	c, err := r.finish()
	c.Name = nameIn(cells, h.roles, h.names)
	return c, err
}

// rowDraft is a channel that a row's other cells add to.
type rowDraft struct {
	joins.Draft
	excludes bool
}

func (r *rowDraft) take(kind role, cell string) error {
	word := strings.ToLower(cell)
	digits, _ := digitsOf(strings.TrimPrefix(cell, "+"))
	switch kind {
	case roleSource:
		r.Include = append(r.Include, joins.SplitList(cell)...)
	case roleBlock:
		r.Exclude = append(r.Exclude, joins.SplitList(cell)...)
	case rolePort:
		port, err := joins.ParsePort(digits)
		if err == nil && r.Port != 0 && r.Port != port {
			err = fmt.Errorf("the row has two ports, %d and %d", r.Port, port)
		}
		r.Port = port
		return err
	case roleCount:
		count, err := joins.ParseCount(digits)
		r.Count = count
		return err
	case roleMode:
		r.excludes = strings.HasPrefix(word, "ex") || word == "block"
	case roleProtocol:
		r.RTP = r.RTP || strings.Contains(word, "rtp")
	}
	return nil
}

func (r *rowDraft) finish() (joins.Channel, error) {
	if r.excludes {
		r.Include, r.Exclude = nil, append(r.Exclude, r.Include...)
	}
	return r.Channel()
}
