package daemon

import (
	"fmt"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/link/channel"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
)

// readPlan adds up the joins of the command line and of the join file.
func (in *instance) readPlan() (joins.Plan, error) {
	if in.JoinFile == "" {
		return joins.NewPlan(in.Joins), nil
	}
	fromFile, err := joins.ReadFile(in.JoinFile)
	return joins.NewPlan(in.Joins, fromFile), err
}

func (in *instance) reload() {
	if in.JoinFile == "" {
		in.Log.Warn("nothing to reload without --join-file")
		return
	}
	plan, err := in.readPlan()
	if err == nil {
		err = in.sockets.replacePlan(plan, in.Host.MLD)
	}
	if err != nil {
		in.Log.Error("the reload failed, and nothing has changed", "error", err)
		return
	}
	in.Log.Info("reloaded", "file", in.JoinFile)
}

// applyPlan gives the default socket its first filters.
func (s *sockets) applyPlan(plan joins.Plan) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.applyPlanLocked(plan)
}

// replacePlan sets the filters that differ between the last plan and this one,
// or none if any would be refused.
func (s *sockets) replacePlan(plan joins.Plan, options mldproto.Options) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.rehearseLocked(plan, options); err != nil {
		return err
	}
	return s.applyPlanLocked(plan)
}

func (s *sockets) applyPlanLocked(plan joins.Plan) error {
	for group, f := range plan.Since(s.plan) {
		if err := s.setFilterLocked(DefaultSocket, group, f); err != nil {
			return withMend(err)
		}
	}
	s.plan = plan
	return nil
}

// rehearseLocked plays the change on a copy of the sockets, on a link that leads
// nowhere. Undoing a change that failed half-way would be seen by the link.
func (s *sockets) rehearseLocked(plan joins.Plan, options mldproto.Options) error {
	host, err := stack.New(channel.New(0, 1500, ""), stack.Options{SkipDAD: true, MLD: options})
	if err != nil {
		return err
	}
	defer host.Close()
	if err := host.Stack().DisableNIC(stack.NIC); err != nil {
		return fmt.Errorf("rehearse the reload: %v", err)
	}
	var stage sockets
	stage.init(host, s.port, nil)
	stage.plan = s.plan

	copyFilter := func(name string, group netip.Addr) error {
		f, err := s.byName[name].conn.Filter(stack.NIC, group)
		if err != nil {
			return err
		}
		return stage.setFilterLocked(name, group, f)
	}
	for name, socket := range s.byName {
		for group := range socket.groups(s.plan) {
			if err := copyFilter(name, group); err != nil {
				return err
			}
		}
	}
	return stage.applyPlanLocked(plan)
}
