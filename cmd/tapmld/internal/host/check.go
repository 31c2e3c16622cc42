package host

import (
	"context"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

func (c Config) rules() joins.Rules {
	return joins.Rules{Link: c.Link.Name, Ports: c.Ports, MLD: c.Host.MLD, MaxJoins: c.MaxJoins}
}

// Check returns what Run would find wrong with the joins. It opens no link, and reads no pipe.
func Check(ctx context.Context, c Config) error {
	c.JoinFiles = slices.DeleteFunc(slices.Clone(c.JoinFiles), isPipe)
	_, plan, err := newPlanner(ctx, c, c.rules())
	if err != nil {
		return err
	}
	return newSockets(c.rules()).checkPlan(plan)
}
