package table

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// This file deals with columns whose headings we do not know. What a cell looks like
// decides, so that none is ignored or guessed at without a word, in any language.

// doubt is a cell that looks as if it had a role which its heading does not give it.
type doubt struct {
	column  int
	heading string
	role    role
	used    bool
	cell    string
}

// roleNames has the heading that gives a column each role that can be in doubt.
var roleNames = map[role]string{roleSource: "source", rolePort: "port", roleCount: "count", roleMode: "mode", roleProtocol: "protocol"}

func (d doubt) String() string {
	column, name := joins.Quote(d.heading), roleNames[d.role]
	if d.heading == "" {
		column = fmt.Sprint(d.column + 1)
	}
	if d.used {
		return fmt.Sprintf("%s in the column %s is taken as the %s; if it is not, %s", joins.Quote(d.cell), column, name, headerHint)
	}
	return fmt.Sprintf("%s in the column %s is ignored; if it gives the %s, name the column %[3]s", joins.Quote(d.cell), column, name)
}

// doubts has the first doubt of each kind about each column.
type doubts struct {
	all  []doubt
	told int
}

func (s *doubts) add(d doubt) {
	same := func(old doubt) bool { return old.column == d.column && old.role == d.role && old.heading == d.heading }
	if len(s.all) < maxNotes && !slices.ContainsFunc(s.all, same) {
		s.all = append(s.all, d)
	}
}

func (s *doubts) tell(note func(string)) {
	for ; s.told < len(s.all); s.told++ {
		note(s.all[s.told].String())
	}
}

// likelyRoles has headings that may mean other things too. They count only where no
// column has that role, and the cell is valid for it.
var likelyRoles = map[string]role{
	"ports": rolePort, "puerto": rolePort, "porta": rolePort, "porto": rolePort, "poort": rolePort, "порт": rolePort, "端口": rolePort,
	"type": roleProtocol, "format": roleProtocol,
}

// takeUnknown looks for what r still lacks in the cells that h has no role for.
func (h *header) takeUnknown(r *rowDraft, cells []string, at int, doubts *doubts) {
	for i, cell := range cells {
		if i == at || h.roles[i] > roleGroup || isPlaceholder(cell) || headsNames(h.names[i]) {
			continue
		}
		kind := r.lacks(h.names[i], cell, i > at)
		if kind == roleOther || slices.Contains(h.roles, kind) {
			continue
		}
		// A URL has said what its protocol is.
		likely := likelyRoles[strings.ToLower(h.names[i])] == kind && (kind != roleProtocol || !strings.Contains(cells[at], "://"))
		if !likely || r.take(kind, cell) != nil {
			doubts.add(doubt{i, h.names[i], kind, false, cell})
		}
	}
}

var (
	rtpWord     = regexp.MustCompile(`(?i)\brtp\b`)
	damagedPort = regexp.MustCompile(`(?i)^\d{4,5}\s*[-–,;/ ]\s*(\d{4,5}\b|udp)|^[\d.,]+e\+?0?[34]$`)
)

// lacks returns the role that r has nothing for, and that a cell looks fit to play.
func (r *rowDraft) lacks(heading, cell string, afterGroup bool) role {
	switch word := strings.ToLower(cell); {
	case r.Port == 0 && (likelyRoles[strings.ToLower(heading)] == rolePort || resemblesPort(cell, afterGroup)):
		return rolePort
	case !r.RTP && (strings.EqualFold(heading, "rtp") || strings.Contains(word, "rtp") && rtpWord.MatchString(cell) && !mentionsAddress(cell)):
		return roleProtocol
	case len(r.Include) > 0 && (word == "exclude" || word == "block"):
		return roleMode
	case len(r.Include) == 0 && strings.Contains(cell, ":") && slices.ContainsFunc(joins.SplitList(cell), isSource):
		return roleSource
	}
	return roleOther
}

// resemblesPort takes a small number before the group for that of a row or a channel.
func resemblesPort(cell string, afterGroup bool) bool {
	if cell[0] < '0' || cell[0] > '9' {
		return false
	}
	digits, _ := digitsOf(cell)
	port, err := joins.ParsePort(digits)
	return err == nil && (afterGroup || port >= firstUserPort) || damagedPort.MatchString(cell)
}

func (g *guesser) addTitle(line string) {
	g.titles = append(g.titles[max(0, len(g.titles)-maxTitleLines):], line)
}

// doubt questions the guesses at a row, if a title above it seems to head its columns.
func (g *guesser) doubt(delimiter rune, cells []string, at int, roles []role, doubts *doubts) {
	for _, title := range g.titles {
		names := split(title, delimiter)
		filled := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == "" })
		if len(filled) > 1 && len(names) >= len(cells) && names[at] != "" {
			g.headings = names
		}
	}
	g.titles = nil
	for i, heading := range g.headings[:min(len(g.headings), len(cells))] {
		if kind := roles[i]; kind == rolePort || kind == roleSource || kind == roleCount {
			if likelyRoles[strings.ToLower(heading)] != kind {
				doubts.add(doubt{i, heading, kind, true, cells[i]})
			}
		}
	}
}
