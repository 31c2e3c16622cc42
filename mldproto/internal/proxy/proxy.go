// Package proxy makes the decisions of an MLD proxy (RFC 4605): what each link may
// have, what the upstream link is asked for, and which links get a packet. Bare
// section numbers refer to RFC 4605.
//
// It does no I/O, starts no goroutine, reads no clock and knows nothing of
// netstack. Its caller ties its own link, of type L, to each interface, and gets links
// back from [Interface.Route]. No lock is taken under another.
package proxy

import (
	"slices"
	"sync/atomic"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// Config is the settings that all links share. All are taken as given.
type Config struct {
	MinScope int                 // above link scope
	Reflect  *addr.Map[struct{}] // see [IsReflectable]
	SSMMap   Channels            // each names a source
}

// Proxy is what the links have in common.
type Proxy[L any] struct {
	config     atomic.Pointer[Config]
	database   database[L]
	upstream   atomic.Pointer[Interface[L]]
	lastPolicy atomic.Pointer[policy] // All peers of a hub have the same.
	lastID     atomic.Uint64
}

// New returns a proxy with no links.
func New[L any](config Config) *Proxy[L] {
	p := new(Proxy[L])
	p.SetConfig(config)
	return p
}

// Config returns the settings in force.
func (p *Proxy[L]) Config() *Config { return p.config.Load() }

// SetConfig replaces the settings. An Update of each link must follow.
func (p *Proxy[L]) SetConfig(config Config) { p.config.Store(&config) }

func (p *Proxy[L]) policyOf(given Policy) *policy {
	policy := p.lastPolicy.Load()
	if policy == nil || !policy.equals(given) {
		policy = newPolicy(given)
		p.lastPolicy.Store(policy)
	}
	return policy
}

// MappedSources returns the sources that an any-source join of group stands for,
// or nil if it stands for itself.
func (p *Proxy[L]) MappedSources(group addr.Addr) []addr.Addr {
	if !p.Config().routes(group) {
		return nil
	}
	return slices.Collect(p.Config().SSMMap.sources(group))
}

// Carries reports whether packets to group may pass from one link to another.
func (c *Config) Carries(group addr.Addr) bool { return c.routes(group) || c.reflects(group) }

func (c *Config) routes(group addr.Addr) bool { return group.Scope() >= c.MinScope }

func (c *Config) reflects(group addr.Addr) bool { return c.Reflect.Get(group) != nil }

// heeds is false for a link's own chatter.
func (c *Config) heeds(group addr.Addr) bool {
	return group.Scope() > addr.LinkScope || c.reflects(group)
}

// IsReflectable reports whether group crosses links at all, and is none that Neighbor
// Discovery or MLD needs for itself.
func IsReflectable(group addr.Addr) bool {
	own := []addr.Addr{addr.AllNodes, addr.AllRouters, addr.AllMLDv2Routers, group.SolicitedNode()}
	return group.Scope() >= addr.LinkScope && !slices.Contains(own, group)
}
