// Package proxy makes the decisions of an MLD proxy (RFC 4605): what each link may
// have, what the upstream link is asked for, and which links get a packet. Bare
// section numbers refer to RFC 4605.
//
// It does no I/O, starts no goroutine, reads no clock and knows nothing of
// netstack. Its caller ties a port of type P to each link, and gets ports back from
// [Link.Route]. The index and the database each have a lock, under which no other
// is taken.
package proxy

import (
	"slices"
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Config is the settings that all links share. All are taken as given.
type Config struct {
	MinScope int         // above link scope
	Reflect  []addr.Addr // link-scope groups; see [IsReflectable]
	SSMMap   Channels    // each names a source
}

// Proxy is what the links have in common.
type Proxy[P any] struct {
	config   Config
	index    index[P]
	database *database
	upstream atomic.Pointer[Link[P]]
}

// New returns a proxy with no links.
func New[P any](config Config) *Proxy[P] {
	return &Proxy[P]{config: config, index: index[P]{members: map[channel][]member[P]{}}, database: newDatabase()}
}

// MappedSources returns the sources that an any-source join of group stands for,
// or nil if it stands for itself.
func (p *Proxy[P]) MappedSources(group addr.Addr) []addr.Addr {
	if !p.config.routes(group) {
		return nil
	}
	return p.config.SSMMap.filter(group).Sources
}

// HasNews reports whether [Upstream.TakeNews] has something for the upstream link.
func (p *Proxy[P]) HasNews() bool { return p.database.hasNews() }

// Carries reports whether packets to group may pass from one link to another.
func (c Config) Carries(group addr.Addr) bool { return c.routes(group) || c.reflects(group) }

func (c Config) routes(group addr.Addr) bool { return group.Scope() >= c.MinScope }

func (c Config) reflects(group addr.Addr) bool { return slices.Contains(c.Reflect, group) }

// IsReflectable reports whether group is of link scope, and is none that Neighbor
// Discovery or MLD needs for itself.
func IsReflectable(group addr.Addr) bool {
	own := []addr.Addr{addr.AllNodes, addr.AllRouters, addr.AllMLDv2Routers, group.SolicitedNode()}
	return group.Scope() == addr.LinkScope && !slices.Contains(own, group)
}
