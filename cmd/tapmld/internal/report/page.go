package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

// How much of a long table, and of a long list in one cell, is written.
const (
	maxRows  = 20
	maxItems = 4
	maxNames = 2
)

// page lays out columns, and cuts what is long unless whole is set.
type page struct {
	*tabwriter.Writer
	whole bool
}

// cut returns how many of n things to write, and how many that leaves out.
func (p page) cut(n, limit int) (kept, left int) {
	if p.whole || n <= limit {
		return n, 0
	}
	return limit, n - limit
}

// table writes nothing if there are no rows.
func table[T any](p page, heading string, rows []T, format func(T) string) {
	if len(rows) > 0 {
		fmt.Fprintf(p, "\n%s\n", heading)
	}
	kept, left := p.cut(len(rows), maxRows)
	for _, row := range rows[:kept] {
		fmt.Fprintln(p, format(row))
	}
	if left > 0 {
		fmt.Fprintf(p, "... and %d more; --all lists them\n", left)
	}
}

// namedTable adds a column of names if any row has one. It is the last, as wide letters and
// those that run from right to left would disturb the columns after it.
func namedTable[T any](p page, heading string, rows []T, format, name func(T) string) {
	if !slices.ContainsFunc(rows, func(row T) bool { return name(row) != "" }) {
		table(p, heading, rows, format)
		return
	}
	table(p, heading+"\tNAME", rows, func(row T) string { return format(row) + "\t" + cmp.Or(name(row), "-") })
}

func (p page) names(names []control.Name) string {
	return phrases(p, slices.Compact(control.Map(names, func(n control.Name) string { return n.Text })), maxNames)
}

// phrases is a list of items that may have spaces and commas in them.
func phrases(p page, items []string, limit int) string {
	kept, left := p.cut(len(items), limit)
	text := strings.Join(items[:kept], "; ")
	if left > 0 {
		text += fmt.Sprintf(" and %d more", left)
	}
	return text
}

func list[T any](p page, items []T) string {
	if len(items) == 0 {
		return "-"
	}
	kept, left := p.cut(len(items), maxItems)
	text := strings.Join(control.Map(items[:kept], func(item T) string { return fmt.Sprint(item) }), " ")
	if left > 0 {
		text += fmt.Sprintf(" and %d more", left)
	}
	return text
}

func (p page) filter(f control.Filter) string {
	switch {
	case isEmpty(f):
		return "nothing"
	case !excludes(f):
		return "include " + list(p, f.Sources)
	case len(f.Sources) == 0:
		return "any source"
	}
	return "all but " + list(p, f.Sources)
}

func excludes(f control.Filter) bool { return f.Mode == mldproto.ModeExclude.String() }

func isEmpty(f control.Filter) bool { return !excludes(f) && len(f.Sources) == 0 }
