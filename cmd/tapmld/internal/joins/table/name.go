package table

import (
	"slices"
	"strings"
	"unicode"
)

// playlistTitle returns the title of an #EXTINF line, which follows the first comma that
// is outside the quotes of its attributes.
func playlistTitle(line string) (title string, ok bool) {
	rest, ok := strings.CutPrefix(strings.TrimSpace(line), "#EXTINF:")
	if !ok {
		return "", false
	}
	quoted := false
	for i, r := range rest {
		if quoted = quoted != (r == '"'); r == ',' && !quoted {
			return rest[i+1:], true
		}
	}
	return "", true
}

// nameIn returns the cell that names a row's channel: the one whose heading says so, or
// else the first with words that have no other meaning. A row may have no headings.
func nameIn(cells []string, roles []role, headings []string) (name string) {
	for i, cell := range cells {
		if roles[i] > roleGroup || isPlaceholder(cell) || mentionsAddress(cell) {
			continue
		}
		if i < len(headings) && headsNames(headings[i]) {
			return cell
		}
		if name == "" && strings.ContainsFunc(cell, unicode.IsLetter) {
			name = cell
		}
	}
	return name
}

// nameInWords is for a row that spaces divide, where a name may take several cells.
func nameInWords(cells []string, roles []role) string {
	var words []string
	for i, cell := range cells {
		if roles[i] == roleOther && !isPlaceholder(cell) && !mentionsAddress(cell) {
			words = append(words, cell)
		}
	}
	if name := strings.Join(words, " "); strings.ContainsFunc(name, unicode.IsLetter) {
		return name
	}
	return ""
}

func headsNames(heading string) bool {
	return slices.Contains([]string{"name", "title", "channel name", "channel_name", "channelname"}, strings.ToLower(heading))
}
