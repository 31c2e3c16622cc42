package forward

import (
	"cmp"
	"errors"
	"net"

	"github.com/tapmld/tapmld/mldproto/internal/node"
	"github.com/tapmld/tapmld/mldproto/internal/proxy"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Config returns the settings that all links share.
func (p *Proxy) Config() *proxy.Config { return p.core.Config() }

// Update replaces those, and has each link decide anew.
func (p *Proxy) Update(config proxy.Config) error {
	p.mu.Lock()
	closed := p.links == nil
	p.mu.Unlock()
	if closed {
		return net.ErrClosed
	}
	p.core.SetConfig(config)
	for _, l := range p.Links() {
		_ = l.update(nil) // It fails only for a link that has gone meanwhile.
	}
	return nil
}

// Update replaces the link's policy, its DownstreamConfig and its router's tracking.
func (l *Link) Update(config LinkConfig) error { return l.update(&config) }

// Proxy returns the proxy that the link is, or was, part of.
func (l *Link) Proxy() *Proxy { return l.proxy }

func (c LinkConfig) checkFixed(next LinkConfig) error {
	if c.Upstream != next.Upstream || c.QueueBytes != next.QueueBytes || c.NonBlocking != next.NonBlocking ||
		c.Router.RefuseV1 != next.Router.RefuseV1 || c.Router.Variables != next.Router.Variables {
		return errors.New("a link's Upstream, QueueBytes, NonBlocking, and its router's version, timers and limits cannot change while it runs")
	}
	return nil
}

// update keeps the link's own settings if config is nil.
func (l *Link) update(config *LinkConfig) error {
	var news []proxy.News
	err := l.NIC.Try(func(n *node.Node, now sched.Time) error {
		if l.NIC.Forwarder() != l {
			return net.ErrClosed
		}
		if config == nil {
			config = &l.config
		} else if err := cmp.Or(l.config.checkFixed(*config), checkStatic(n, *config)); err != nil {
			return err
		}
		if l.up != nil {
			news = l.up.Update(config.Policy)
		} else {
			l.Router.Table().SetTracking(now, config.Router.Track)
			l.down.Update(config.Policy, config.DownstreamConfig)
		}
		l.remember(*config)
		return nil
	})
	l.catchUp(news)
	return err
}

// remember keeps no copy of the policy's lists.
func (l *Link) remember(config LinkConfig) { l.config, l.config.Policy = config, l.Policy() }

// catchUp tells the upstream node of a downstream link's backlog, or of whole groups if l
// is the upstream link.
func (l *Link) catchUp(groups []proxy.News) {
	for _, news := range groups {
		l.NIC.Do(func(n *node.Node, now sched.Time) { l.relay(n, now, l.up.Whole(news)) })
	}
	if l.down != nil {
		l.news.flush()
	}
}
