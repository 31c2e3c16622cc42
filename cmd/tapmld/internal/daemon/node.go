package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/links"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// readyPatience is how long to wait for duplicate address detection.
const readyPatience = 4 * time.Second

// node is the host on its link.
type node struct {
	name   string
	link   links.Link
	meter  *traffic.Meter
	host   *stack.Host
	router *mldproto.Router // nil for none
}

func (c Config) startNode(ctx context.Context, p *service.Process, link links.Link) (n *node, err error) {
	n = &node{name: c.Link.Name, link: link, meter: traffic.NewMeter(link, c.MaxFlows)}
	c.Host.MLD.Logger = c.Log
	if n.host, err = stack.New(p.Capture(n.meter), c.Host); err != nil {
		return nil, err
	}
	p.AtExit(n.host.Close)
	if c.Router != nil {
		if n.router, err = n.host.MLD().StartRouter(*c.Router); err != nil {
			return nil, err
		}
	}
	if problem := link.Problem(); problem != nil && problem.Kind == control.ProblemLinkDown {
		return n, nil // There is nothing to wait for, and show should be able to say so.
	}

	// Groups joined before there is an address would all be reported twice.
	waiting, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	switch err := n.host.WaitReady(waiting); {
	case errors.Is(err, stack.ErrDuplicateAddress):
		return nil, fmt.Errorf("%w; choose another with --addr or --mac", err)
	case err != nil && !errors.Is(err, context.DeadlineExceeded):
		return nil, err
	}
	return n, nil
}

// Events implements control.Instance.
func (n *node) Events(ctx context.Context) <-chan mldproto.Event { return n.host.MLD().Events(ctx) }

// Summary implements service.Instance.
func (n *node) Summary() []slog.Attr {
	return []slog.Attr{
		slog.String(n.link.Status().Kind, n.name),
		slog.String("mac", n.link.LinkAddress().String()),
		slog.Any("addresses", n.host.Addresses()),
	}
}
