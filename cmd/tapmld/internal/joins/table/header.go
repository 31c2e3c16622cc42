package table

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// role is what a column of a table holds.
type role int

const (
	roleOther role = iota
	roleGroup
	roleSource
	roleBlock
	rolePort
	roleCount
	roleMode
	roleProtocol
)

// roleWords has the words that name a column. One that maps to roleOther may
// stand beside any of them, as in "Source IPv6 address".
var roleWords = map[string]role{
	"group": roleGroup, "groups": roleGroup, "grp": roleGroup, "g": roleGroup, "multicast": roleGroup, "mcast": roleGroup,
	"destination": roleGroup, "dest": roleGroup, "dst": roleGroup, "channel": roleGroup, "channels": roleGroup,
	"stream": roleGroup, "url": roleGroup, "uri": roleGroup, "join": roleGroup,
	"source": roleSource, "sources": roleSource, "src": roleSource, "s": roleSource, "sender": roleSource, "include": roleSource,
	"block": roleBlock, "blocked": roleBlock, "exclude": roleBlock, "excluded": roleBlock,
	"port": rolePort, "dport": rolePort, "count": roleCount, "mode": roleMode,
	"protocol": roleProtocol, "proto": roleProtocol, "transport": roleProtocol, "encapsulation": roleProtocol,
	"address": roleOther, "addresses": roleOther, "addr": roleOther, "ip": roleOther, "ipv": roleOther, "v": roleOther,
	"udp": roleOther, "rtp": roleOther, "ssm": roleOther, "number": roleOther, "no": roleOther, "filter": roleOther, "optional": roleOther,
}

func roleOf(name string) role {
	var spaced []rune // with "SourceAddress" as two words
	for i, r := range name {
		if i > 0 && unicode.IsUpper(r) && unicode.IsLower(rune(name[i-1])) {
			spaced = append(spaced, ' ')
		}
		spaced = append(spaced, unicode.ToLower(r))
	}
	words := strings.FieldsFunc(string(spaced), func(r rune) bool { return !unicode.IsLetter(r) })
	var roles []role
	for _, word := range words {
		r, known := roleWords[word]
		if !known {
			return roleOther
		}
		roles = append(roles, r)
	}
	switch {
	case len(roles) == 0, slices.Contains(roles, roleSource) && slices.Contains(roles, rolePort):
		return roleOther
	case slices.Contains(roles, roleSource) && slices.Contains(words, "group"):
		return roleGroup // "Source, group" heads whole channels.
	case slices.Max(roles) == roleOther && (strings.HasPrefix(words[0], "ip") || strings.HasPrefix(words[0], "addr")):
		return roleGroup
	}
	return slices.Max(roles) // "Multicast source" is a source, and "Group port" a port.
}

// header is the row that names a table's columns.
type header struct {
	delimiter rune
	names     []string
	roles     []role
	commented bool // it starts with #, so a plain list may follow it too
}

// parseHeader returns nil for a row that names no column that we know.
func parseHeader(row string) *header {
	if mentionsAddress(row) {
		return nil
	}
	for _, delimiter := range delimiters {
		h := &header{delimiter: delimiter, names: split(row, delimiter)}
		known := 0
		for _, name := range h.names {
			if _, isNumber := digitsOf(name); isNumber {
				return nil // It is a row that lacks its group.
			}
			if h.roles = append(h.roles, roleOf(name)); h.roles[len(h.roles)-1] != roleOther {
				known++
			}
		}
		// Most words of a title name no column.
		if delimiter == ' ' && 2*known > len(h.names) || delimiter != ' ' && known > 0 && len(h.names) > 1 {
			return h
		}
	}
	return nil
}

// loneColumn returns the column that has a name, if only one has.
func (h *header) loneColumn() (column int, ok bool) {
	isNamed := func(name string) bool { return name != "" }
	column = slices.IndexFunc(h.names, isNamed)
	return column, !slices.ContainsFunc(h.names[column+1:], isNamed)
}

var modeOrProtocol = regexp.MustCompile(`(?i)^(in|ex)(cl\w*)?$|^block$|\b(rtp|udp)\b`)

// describes is false if the row has a mere name in a column that is headed as something else.
func (h *header) describes(column int, row string) bool {
	cells := split(cutComment(row, h.delimiter), h.delimiter)
	if len(cells) == 1 || column >= len(cells) {
		return true
	}
	cell, kind := cells[column], h.roles[column]
	_, isNumber := digitsOf(strings.TrimPrefix(cell, "+"))
	switch {
	case kind == roleGroup:
		return mentionsAddress(cell)
	case isPlaceholder(cell):
		return true
	case kind == rolePort, kind == roleCount:
		return isNumber
	case kind == roleMode, kind == roleProtocol:
		return modeOrProtocol.MatchString(cell)
	}
	return mentionsAddress(cell)
}

func (h *header) check() error {
	for i, r := range h.roles {
		if first := slices.Index(h.roles, r); first < i && (r == rolePort || r == roleCount) {
			return fmt.Errorf("the columns %s and %s mean the same; rename the one that is not to be used", joins.Quote(h.names[first]), joins.Quote(h.names[i]))
		}
	}
	return nil
}
