package host

import (
	"context"
	"iter"
	"log/slog"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// node is the host on its link.
type node struct {
	name   string
	link   service.Endpoint
	meter  *traffic.Meter
	host   *stack.Host
	router *mldproto.Router // nil for none
}

func (c Config) startNode(ctx context.Context, p *service.Process, link service.Endpoint) (n *node, err error) {
	n = &node{name: c.Link.Name, link: link, meter: traffic.NewMeter(link, c.MaxFlows)}
	c.Host.MLD.Logger = c.Log
	if n.host, err = stack.New(p.Capture(n.name, n.meter), c.Host); err != nil {
		return nil, err
	}
	p.AtExit(n.host.Close)
	if c.Router != nil {
		if n.router, err = n.host.MLD().StartRouter(*c.Router); err != nil {
			return nil, err
		}
	}
	// Groups joined before there is an address would all be reported twice.
	return n, service.AwaitAddresses(ctx, link, n.host.WaitReady)
}

// Events implements control.Instance.
func (n *node) Events(ctx context.Context) iter.Seq[control.Event] {
	return control.Drain(n.host.MLD().Events(ctx), control.NewEvent)
}

// Summary implements service.Instance.
func (n *node) Summary() []slog.Attr {
	link := slog.String(n.link.Status().Kind, n.name)
	if t := n.link.Status().Tunnel; t != nil {
		link = slog.Group("", "hub", t.Hub.String(), "local", t.Local.String())
	}
	return []slog.Attr{
		link,
		slog.String("mac", n.link.LinkAddress().String()),
		slog.Any("addresses", n.host.Addresses()),
	}
}
