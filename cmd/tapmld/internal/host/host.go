// Package host is "tapmld run": a host on a link, with the sockets that receive
// its channels. It knows nothing of flags, or of how things are printed.
package host

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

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
	Wait     bool // for the link's device or address to appear

	Ports     []uint16 // at least one
	MaxJoins  int
	Channels  []joins.Channel
	JoinFiles []string // paths, or traffic.Standard for Stdin
	Stdin     io.Reader

	SkipUnusable bool // entries of the join files

	Output    string // a path, or traffic.Standard; empty for none
	OutputDir string
	Batch     time.Duration // how long datagrams may wait

	// Reread, unless it is nil, returns the Config as it is now. Only the joins differ.
	Reread func() (Config, error)

	OutputIsTerminal bool // so it takes only text
}

// Run runs an instance until ctx ends, which is no error, or until it fails.
// Either way it sends its leaves.
func Run(ctx context.Context, config Config) error {
	config.OneOfSeveral = true
	return service.Run(ctx, config.Config, config.start)
}

// instance is a host that has started. It reports on its parts, two of which take requests.
type instance struct {
	*sender
	*joiner
	name     string // the link's
	endpoint service.Endpoint
	meter    *traffic.Meter
	host     *stack.Host
	router   *mldproto.Router // nil for none
	output   *output
}

// start refuses what it can before it opens the link, and so before anything is sent.
func (c Config) start(ctx context.Context, p *service.Process) (service.Instance, error) {
	rules := c.rules()
	planner, plan, err := newPlanner(ctx, c, rules)
	if err != nil {
		return nil, err
	}
	sockets := newSockets(rules)
	if err := sockets.checkPlan(plan); err != nil {
		return nil, err
	}

	link, err := c.openLink(ctx)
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
	in := &instance{name: c.Link.Name, endpoint: link, meter: traffic.NewMeter(link, traffic.NewFlowBudget(c.MaxFlows))}
	if in.output, err = openOutput(c, p); err != nil {
		return nil, err
	}
	if err := in.startHost(ctx, c, p); err != nil {
		return nil, err
	}

	sockets.attach(in.host, in.output)
	p.AtExit(func() { sockets.finish(c.Log) })
	in.sender, in.joiner = &sender{host: in.host, rules: rules}, &joiner{sockets: sockets, reread: c.Reread, log: c.Log}
	if _, err := in.follow(planner, plan); err != nil {
		return nil, err
	}
	p.Watch(in.overflowProblem)
	return in, nil
}

func (c Config) openLink(ctx context.Context) (service.Endpoint, error) {
	if c.Wait {
		return c.Link.Await(ctx, c.Log)
	}
	return c.Link.Open()
}

func (in *instance) startHost(ctx context.Context, c Config, p *service.Process) (err error) {
	c.Host.MLD.Logger = c.Log
	if in.host, err = stack.New(p.Capture(in.name, in.output.batch.Wrap(in.meter)), c.Host); err != nil {
		return err
	}
	p.AtExit(in.host.Close)
	if c.Router != nil {
		if in.router, err = in.host.MLD().StartRouter(*c.Router); err != nil {
			return err
		}
	}
	// Groups joined before there is an address would all be reported twice.
	return service.AwaitAddresses(ctx, in.endpoint, in.host.WaitReady)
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
