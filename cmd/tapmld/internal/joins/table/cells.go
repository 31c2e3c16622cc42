package table

import (
	"encoding/csv"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// delimiters is what may divide a row, in the order in which they are tried. The
// space stands for any run of white space.
const delimiters = "\t;|, "

// split cuts a row into its cells, cleaned.
func split(row string, delimiter rune) []string {
	var cells []string
	if delimiter == ' ' {
		row = strings.Join(strings.Fields(row), " ")
	}
	if strings.Contains(row, `"`) {
		r := csv.NewReader(strings.NewReader(row))
		// Trimming would swallow an empty cell between tabs.
		r.Comma, r.LazyQuotes, r.TrimLeadingSpace = delimiter, true, delimiter != '\t'
		cells, _ = r.Read() // With lazy quotes, only an empty row fails.
	} else {
		cells = strings.Split(row, string(delimiter))
	}
	for i, cell := range cells {
		if cells[i] = clean(cell); delimiter == ' ' {
			cells[i] = strings.Trim(cells[i], ",;")
		}
	}
	return cells
}

// clean takes off what editors and spreadsheets put around a value: spaces,
// quotes, the ' or = that marks it as text, and characters that do not show.
func clean(cell string) string {
	cell = strings.Map(func(r rune) rune {
		if r == '\x1a' || r > unicode.MaxASCII && unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, width.Fold.String(cell))
	return strings.TrimFunc(cell, func(r rune) bool { return r == '=' || unicode.IsSpace(r) || unicode.Is(unicode.Quotation_Mark, r) })
}

// isBlank is true of a row of empty cells, of a rule under a header, and of the
// line with which Excel names the delimiter.
func isBlank(row string) bool {
	return strings.Trim(strings.TrimPrefix(clean(row), "sep="), delimiters+`"-=+`) == "" || clean(row) == "sep"
}

// endsInQuotes reports whether a cell in quotes is still open at the end of line.
// A quotation mark opens one only at the start of a cell.
func endsInQuotes(line string, open bool) bool {
	for i := 0; i < len(line); i++ {
		atStart := i == 0 || strings.IndexByte(delimiters, line[i-1]) >= 0
		switch {
		case !open && atStart && strings.HasPrefix(line[i:], "# "):
			return false
		case line[i] != '"':
		case open && strings.HasPrefix(line[i:], `""`):
			i++
		case open || atStart:
			open = !open
		}
	}
	return open
}

// cutComment takes a comment off a row. Between delimiters, a # is part of a name
// unless it stands alone and outside quotes.
func cutComment(row string, delimiter rune) string {
	for i := range len(row) {
		if row[i] != '#' {
			continue
		}
		alone := i > 0 && strings.IndexByte(delimiters, row[i-1]) >= 0 && (i+1 == len(row) || row[i+1] == ' ')
		if delimiter == ' ' || alone {
			if strings.Count(row[:i], `"`)%2 == 0 {
				return row[:i]
			}
		}
	}
	return row
}

var (
	addressPattern  = regexp.MustCompile(`(?i)\b(ff\w\w|f[cde]\w\w|[23][0-9a-f]{3}):\w|(:[0-9a-f]+){3}|\b\d+\.\d+\.\d+\.\d+\b`)
	hostNamePattern = regexp.MustCompile(`^[a-z][\w-]*(\.[\w-]+)*\.[a-z]{2,}$`)
	numberPattern   = regexp.MustCompile(`^(\d{1,3})[,.'’\pZ](\d{3})(?:[.,]0+)?$|^(\d+)(?:[.,]0+)?$|^([\d.,]+[eE]\+?\d+)$`)
)

// mentionsAddress is true of text that holds an address or a URL, mistyped or not.
func mentionsAddress(text string) bool {
	return strings.Contains(text, "::") || strings.Contains(text, "://") || strings.ContainsAny(text, ":.") && addressPattern.MatchString(text)
}

// digitsOf undoes a spreadsheet's number format, as in 5,004 and 5004.0. It
// returns any other text as it is, and so a number with an exponent, which may
// have been rounded.
func digitsOf(cell string) (digits string, isNumber bool) {
	if m := numberPattern.FindStringSubmatch(cell); m != nil {
		return m[1] + m[2] + m[3] + m[4], true
	}
	return cell, false
}

// isPlaceholder is true of what people put in a cell that has no value.
func isPlaceholder(cell string) bool {
	return slices.Contains([]string{"", "*", "-", "–", "—", "any", "all", "none", "n/a", "asm"}, strings.ToLower(cell))
}
