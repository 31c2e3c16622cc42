package links

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/stack"
)

// readyPatience is how long to wait for duplicate address detection.
const readyPatience = 4 * time.Second

// AwaitAddresses gives a link's addresses a while to become usable. It is no error
// if they do not, unless one is a duplicate.
func AwaitAddresses(ctx context.Context, link Link, waitReady func(context.Context) error) error {
	if problem := link.Problem(); problem != nil && problem.Kind == control.ProblemLinkDown {
		return nil // There is nothing to wait for, and show should be able to say so.
	}
	waiting, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	switch err := waitReady(waiting); {
	case errors.Is(err, stack.ErrDuplicateAddress):
		return fmt.Errorf("%w; choose another with --addr or --mac", err)
	case errors.Is(err, context.DeadlineExceeded):
		return nil
	default:
		return err
	}
}
