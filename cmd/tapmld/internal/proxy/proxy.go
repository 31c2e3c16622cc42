// Package proxy is "tapmld proxy": an MLD proxy between devices and the peers of a
// hub, which come and go. It knows nothing of flags, or of how things are printed.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/stack"
)

// Config is all that a proxy is started with.
type Config struct {
	service.Config
	Gateway  stack.GatewayOptions
	Devices  []LinkConfig // the upstream one first
	Hub      *HubConfig   // nil for none
	MaxFlows int          // of all links together

	// HeapLimit keeps garbage from doubling the budget. It is in bytes, or zero for none.
	HeapLimit int64

	// Reread, unless it is nil, has apply take the Config as it is now. Only the devices, the
	// policy and the allowed peers differ, and a device that stays differs only in policy.
	Reread func(apply func(Config) error) error
}

// Run runs a proxy until ctx ends, which is no error, or until it fails. Either way
// it sends its leaves.
func Run(ctx context.Context, config Config) error {
	if _, given := os.LookupEnv("GOMEMLIMIT"); !given && config.HeapLimit > 0 {
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(config.HeapLimit))
	}
	return service.Run(ctx, config.Config, config.start)
}

// instance is a proxy that has started.
type instance struct {
	config    Config // the one in force; only a reload reads it, as it does devices
	devices   map[string]*device
	process   *service.Process
	secret    secret
	gateway   *stack.Gateway
	links     *linkTable
	hub       *hub // nil for none
	rules     joins.Rules
	flows     *traffic.FlowBudget
	reflected atomic.Pointer[[]netip.Addr]
	log       *slog.Logger
}

func (c Config) start(ctx context.Context, p *service.Process) (_ service.Instance, err error) {
	if err := p.Claim(ctx, "proxy", traffic.PCAPNG); err != nil {
		return nil, err
	}
	in := &instance{config: c, devices: map[string]*device{}, process: p, links: newLinkTable(), rules: joins.Rules{MLD: c.Gateway.MLD}, log: c.Log}
	in.flows = traffic.NewFlowBudget(c.MaxFlows)
	p.AtExit(in.links.endSubscriptions)
	var release func()
	in.secret, release = newSecret(c.Devices)
	p.AtExit(release)
	c.Gateway.MLD.Logger, c.Gateway.Secret = c.Log, in.secret[:]
	if in.gateway, err = stack.NewGateway(c.Gateway); err != nil {
		return nil, err
	}
	p.AtExit(in.gateway.Close)
	p.AtExit(in.awaitDevices)
	p.WatchAll(in.links.problems)
	if err := in.apply(ctx, c); err != nil {
		return nil, err
	}
	if c.Hub != nil {
		if in.hub, err = in.startHub(ctx, *c.Hub); err != nil {
			return nil, err
		}
	}
	p.Go(func() { in.sample(ctx) })
	return in, nil
}

// sample reads the counters until ctx ends, for the rates and the times of drops.
func (in *instance) sample(ctx context.Context) {
	for running := true; running; running = pause(ctx, traffic.RatePeriod) {
		for _, l := range in.links.all() {
			if l.observe(); l.role == control.RoleDownstream {
				l.olderQuerier()
			}
		}
		if in.hub != nil {
			in.hub.observe()
		}
	}
}

// pause returns false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Events implements control.Instance.
func (in *instance) Events(ctx context.Context) iter.Seq[control.Event] {
	return in.links.subscribe(ctx)
}

// Listen implements control.Instance.
func (*instance) Listen(control.Listen) (control.Listened, error) {
	return control.Listened{}, errors.New("a proxy has no sockets, and joins what its links' listeners do; to give a link a channel that nobody has joined, start it with --static LINK=CHANNEL")
}

// Send implements control.Instance.
func (*instance) Send(request control.Send) (control.Sent, error) {
	return control.Sent{}, fmt.Errorf("a proxy only forwards; start tapmld run on one of its links with a global --addr, and give that instance: tapmld send %v --hop-limit 8", request.Group)
}

// Summary implements service.Instance.
func (in *instance) Summary() []slog.Attr {
	names := map[string][]string{}
	for _, l := range in.links.all() {
		names[l.role] = append(names[l.role], l.name)
	}
	var attrs []slog.Attr
	if upstream := names[control.RoleUpstream]; upstream != nil {
		attrs = append(attrs, slog.String("upstream", upstream[0]))
	}
	if downstream := names[control.RoleDownstream]; downstream != nil {
		attrs = append(attrs, slog.Any("downstream", downstream))
	}
	if in.hub != nil {
		attrs = append(attrs, slog.String("peers", in.hub.address.String()))
	}
	return attrs
}
