package host

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// DefaultSocket is the socket of --join and --join-file, and of commands that
// name none.
const DefaultSocket = "default"

const (
	maxSockets = 1024
	maxPorts   = 4096 // of all sockets together
)

// sockets keeps the named sockets in step with the memberships. It makes a change whole
// or not at all.
type sockets struct {
	rules  joins.Rules
	host   *stack.Host
	output *output

	mu          sync.Mutex
	memberships memberships
	byName      map[string]*socket
	refused     map[string]uint64 // by joins.LimitError.Of
}

func newSockets(rules joins.Rules) *sockets {
	return &sockets{
		rules:       rules,
		memberships: memberships{rules: rules, byHand: map[netip.Addr][]membership{}},
		byName:      map[string]*socket{},
		refused:     map[string]uint64{"group": 0, "source": 0, "join": 0},
	}
}

// attach must come before the first change.
func (s *sockets) attach(host *stack.Host, output *output) { s.host, s.output = host, output }

// checkPlan returns the error that replacePlan would. It needs no host.
func (s *sockets) checkPlan(plan joins.Plan) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.weighLocked(DefaultSocket, plan.Since(s.memberships.plan))
	return err
}

// replacePlan changes the groups that differ between the last plan and this one.
func (s *sockets) replacePlan(plan joins.Plan) (effect, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.changeLocked(DefaultSocket, plan.Since(s.memberships.plan), func(socket string, group netip.Addr, _ joins.Wants) { s.memberships.forget(socket, group) })
	if err == nil {
		s.memberships.plan = plan
	}
	return e, err
}

// listen replaces the socket's filters on the channel's ports.
func (s *sockets) listen(name string, c joins.Channel) (effect, error) {
	return s.edit(name, c, func(old joins.Wants, f mldproto.Filter) joins.Wants { return old.With(s.rules.PortsOf(c), c.RTP, f) })
}

// leave drops the channel's sources, or with none its groups, from the channel's
// port or else from all.
func (s *sockets) leave(name string, c joins.Channel) (effect, error) {
	return s.edit(name, c, func(old joins.Wants, f mldproto.Filter) joins.Wants { return old.Without(c.Port, f.Sources) })
}

func (s *sockets) edit(name string, c joins.Channel, next func(joins.Wants, mldproto.Filter) joins.Wants) (effect, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := cmp.Or(CheckSocketName(name), s.rules.CheckChannel(c)); err != nil {
		return effect{}, s.countLocked(err)
	}
	c.Filter.Sources = joins.SortSources(c.Filter.Sources)
	return s.changeLocked(name, func(yield func(netip.Addr, joins.Wants) bool) {
		for group := range c.Groups() {
			if !yield(group, next(s.memberships.wants(name, group), c.Filter)) {
				return
			}
		}
	}, s.memberships.override)
}

func (s *sockets) countLocked(err error) error {
	if limit := (joins.LimitError{}); errors.As(err, &limit) {
		s.refused[limit.Of]++
	}
	return err
}

func (s *sockets) weighLocked(name string, change changes) (effect, error) {
	e, err := s.memberships.weigh(name, change)
	if err != nil {
		return e, s.countLocked(err)
	}
	if s.byName[name] == nil && e.joined > 0 && len(s.byName) >= maxSockets {
		return e, fmt.Errorf("an instance has at most %d sockets; use one that is open", maxSockets)
	}
	groups, ports := maps.Clone(e.ports), 0
	for other, sock := range s.byName {
		for port, c := range sock.conns {
			if other == name {
				groups[port] += c.groups
			} else if c.groups > 0 {
				ports++
			}
		}
	}
	maps.DeleteFunc(groups, func(_ joins.Port, n int) bool { return n == 0 })
	if ports+len(groups) > maxPorts {
		return e, fmt.Errorf("an instance receives on at most %d ports, where each socket's count apart", maxPorts)
	}
	return e, nil
}

// changeLocked calls record for each group once its filters are set. It opens a
// socket only if that then listens to something.
func (s *sockets) changeLocked(name string, change changes, record func(string, netip.Addr, joins.Wants)) (effect, error) {
	e, err := s.weighLocked(name, change)
	sock := s.byName[name]
	if err != nil || sock == nil && e.joined == 0 {
		return e, err
	}
	if sock == nil {
		sock = &socket{conns: map[joins.Port]*conn{}}
		s.byName[name] = sock
	}
	// The instance's own port stays open, as it takes unicast too.
	defer sock.closeUnused(joins.Port{Number: s.rules.Ports[0]})
	for port := range e.ports {
		if err := sock.open(s.host, port, s.output); err != nil {
			return e, err
		}
	}
	for group, next := range change {
		// The change has passed the library's rules, so this fails only once the host is closed.
		if err := sock.set(group, s.memberships.wants(name, group), next); err != nil {
			return e, err
		}
		record(name, group, next)
	}
	for port, step := range e.ports {
		sock.conns[port].groups += step
	}
	s.memberships.groups, s.memberships.joins = s.memberships.groups+e.groups, s.memberships.joins+e.joins
	return e, nil
}

// describe adds to status what only the sockets know.
func (s *sockets) describe(status *control.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	status.Port, status.Ports = s.rules.Ports[0], s.rules.Ports
	status.Sockets = control.Map(slices.Sorted(maps.Keys(s.byName)), func(name string) control.Socket {
		return control.Socket{Name: name, Received: s.byName[name].received.Load(), Bytes: s.byName[name].bytes.Load()}
	})
	for i, g := range status.Groups {
		status.Groups[i].Ports, status.Groups[i].SSM = s.memberships.ports(g.Group.Group), s.rules.IsSSM(g.Group.Group)
	}
	for i, f := range status.Flows {
		status.Flows[i].Sockets = s.memberships.receivers(f.Group, f.Source, f.Port)
		status.Flows[i].HeadersKept = f.RTP != nil && s.memberships.takesPlain(f.Group, f.Source, f.Port)
	}
	for of, n := range s.refused {
		status.Counters[of+"_limit"] += n
	}
}
