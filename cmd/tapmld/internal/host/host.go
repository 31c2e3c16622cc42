// Package host is "tapmld run": a host on a link, with the sockets that receive
// its channels. It knows nothing of flags, or of how things are printed.
package host

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// Config is all that an instance is started with.
type Config struct {
	service.Config
	Link     service.EndpointSpec
	Host     stack.Options
	Router   *mldproto.RouterOptions // nil for none
	MaxFlows int

	Ports     []uint16 // at least one
	MaxJoins  int
	Channels  []joins.Channel
	JoinFiles []string // paths, or traffic.Standard for Stdin
	Stdin     io.Reader

	Output    string // a path, or traffic.Standard; empty for none
	OutputDir string
}

// Run runs an instance until ctx ends, which is no error, or until it fails.
// Either way it sends its leaves.
func Run(ctx context.Context, config Config) error {
	return service.Run(ctx, config.Config, config.start)
}

// instance puts the parts together. Each method is one part's.
type instance struct {
	*node
	*sender
	*subscriber
	reporter
}

// start refuses what it can before it opens the link, and so before anything is sent.
func (c Config) start(ctx context.Context, p *service.Process) (service.Instance, error) {
	rules := joins.Rules{Link: c.Link.Name, Ports: c.Ports, MLD: c.Host.MLD, MaxJoins: c.MaxJoins}
	planner, plan, err := newPlanner(ctx, c, rules)
	if err != nil {
		return nil, err
	}
	sockets := newSockets(rules)
	if err := sockets.checkPlan(plan); err != nil {
		return nil, err
	}

	link, err := c.Link.Open()
	if err != nil {
		return nil, err
	}
	p.AtExit(link.Close)
	p.Watch(link.Problem)
	go func() {
		<-link.Done()
		p.Fail(fmt.Errorf("%w; start again to go on receiving", link.Err()))
	}()
	if err := p.Claim(ctx, instanceName(c.Link.Name, link), traffic.PCAP); err != nil {
		return nil, err
	}
	output, err := openOutput(c, p)
	if err != nil {
		return nil, err
	}
	n, err := c.startNode(ctx, p, link)
	if err != nil {
		return nil, err
	}

	sockets.attach(n.host, output)
	p.AtExit(func() { sockets.finish(c.Log) })
	s := &subscriber{sockets: sockets, planner: planner, log: c.Log}
	if _, err := s.follow(plan); err != nil {
		return nil, err
	}
	r := reporter{n, sockets, output}
	p.Watch(r.overflowProblem)
	return instance{n, &sender{host: n.host, rules: rules}, s, r}, nil
}

// instanceName tells apart the peers on one machine, whose links have the same name.
func instanceName(linkName string, link service.Endpoint) string {
	switch t := link.Status().Tunnel; {
	case t == nil:
		return linkName
	case t.Local.Addr().IsUnspecified():
		return "peer"
	default:
		return "peer-" + strings.ReplaceAll(t.Local.Addr().WithZone("").String(), ":", "-") // Windows allows no colon.
	}
}
