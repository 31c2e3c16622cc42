package host

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/mldproto"
)

// joiner turns reloads and requests into changes of the sockets, and tells
// what came of them.
type joiner struct {
	sockets *sockets
	planner *planner
	reread  func() (Config, error) // nil for none
	log     *slog.Logger
	planned int                         // the groups of the last plan
	names   atomic.Pointer[joins.Names] // of its channels
}

// Reload implements service.Instance.
func (j *joiner) Reload(context.Context) error {
	next := *j.planner
	if j.reread != nil {
		c, err := j.reread()
		if err != nil {
			return err
		}
		if err := next.replaceInputs(c); err != nil {
			return err
		}
	} else if len(next.files) == 0 {
		return service.ErrNothingToRead
	}
	plan, err := next.plan()
	if err != nil {
		return err
	}
	before := j.planned
	e, err := j.follow(&next, plan)
	if err != nil {
		return err
	}
	j.log.Info("reloaded", "file", strings.Join(next.files, ", "), "joined", e.joined, "left", e.left, "changed", e.changed)
	if e.left > 0 && len(next.files) > 0 && (e.left == before || next.filesAreEmpty) {
		j.log.Warn("the reload left all groups that the join files had", "hint", "check whether they were emptied or cut short by mistake")
	}
	return nil
}

// follow keeps the planner if its plan is taken.
func (j *joiner) follow(p *planner, plan joins.Plan) (effect, error) {
	e, err := j.sockets.replacePlan(plan)
	if err == nil {
		names := p.names
		j.names.Store(&names)
		j.planner, j.planned = p, plan.Groups()
		j.warn(e)
	}
	return e, err
}

// addNames gives the groups and the flows of status their names from the join files.
func (j *joiner) addNames(status *control.Status) {
	names := *j.names.Load()
	of := func(group netip.Addr) []control.Name {
		return control.Map(names[group], func(n joins.Name) control.Name { return control.NewName(n.Text, n.Source, n.Port) })
	}
	for i, g := range status.Groups {
		status.Groups[i].Names = of(g.Group.Group)
	}
	for i, f := range status.Flows {
		status.Flows[i].Name = control.NameOf(of(f.Group), f.Source, f.Port)
	}
}

// Listen implements control.Instance.
func (j *joiner) Listen(request control.Listen) (control.Listened, error) {
	f, err := request.Parse()
	if err != nil {
		return control.Listened{}, err
	}
	c := joins.Channel{Group: request.Group.Group.WithZone(""), Count: max(1, request.Count), Filter: f, Port: request.Port, RTP: request.RTP, Zone: request.Zone}
	var e effect
	if f.Mode == mldproto.ModeInclude && len(f.Sources) == 0 {
		c.Filter.Sources = request.Only
		e, err = j.sockets.leave(request.Socket, c)
	} else {
		e, err = j.sockets.listen(request.Socket, c)
	}
	if err != nil {
		return control.Listened{}, err
	}
	j.log.Debug("set a filter", "socket", request.Socket, "group", c.Group, "filter", f.String())
	return control.Listened{Warning: j.warn(e)}, nil
}

// warn logs and returns one warning for all the any-source joins in the SSM range.
func (j *joiner) warn(e effect) string {
	if e.sourceless == 0 {
		return ""
	}
	text := fmt.Sprintf("%v is in the SSM range, where routers serve no any-source join; name its source, as in SOURCE@%[1]v", e.firstSourceless)
	j.log.Warn(text, "groups", e.sourceless)
	return text
}
