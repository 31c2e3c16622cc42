package filter

import (
	"slices"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Listing is what a proxy's link, or all its links together, say of one source.
type Listing uint8

// The listings.
const (
	Unlisted Listing = iota // It is wanted only if any source is.
	Named                   // It is asked for by name, whether or not any source is wanted too.
	Blocked                 // Any source is wanted but this.
)

// Listed is a source with its listing.
type Listed struct {
	Source  addr.Addr
	Listing Listing
}

// Relay listens on behalf of other links. What it wants is part of the interface state,
// but it is no member of any group, and no limit applies to it.
//
// While it names a source of an SSM group, the interface is in INCLUDE mode whatever
// else is wanted, since routers ignore EXCLUDE mode there (RFC 4604 §3.1).
type Relay struct {
	table     *Table
	anySource addr.Map[struct{}]
}

// NewRelay returns a relay that wants nothing. A table has one at a time.
func (t *Table) NewRelay() *Relay { return &Relay{table: t} }

// Set says whether any source of a group is wanted, and lists some sources anew. It
// costs the same however many others the group has.
func (r *Relay) Set(group addr.Addr, anySource bool, sources []Listed) Change {
	was := r.anySource.Get(group) != nil
	if anySource {
		r.anySource.Put(group)
	} else {
		r.anySource.Delete(group)
	}
	return r.table.apply(group, edit{excluders: step(was, anySource), relayed: sources})
}

// Groups returns the groups that the relay may want.
func (r *Relay) Groups() []addr.Addr { return slices.Collect(r.table.groups.Keys()) }

// Leave drops all that the relay wants of a group.
func (r *Relay) Leave(group addr.Addr) Change {
	var unlisted []Listed
	for source := range r.table.groups.Value(group).tallies().Keys() {
		unlisted = append(unlisted, Listed{Source: source})
	}
	return r.Set(group, false, unlisted)
}
