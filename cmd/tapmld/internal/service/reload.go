package service

import (
	"context"
	"errors"
)

// ErrNothingToRead comes from a reload of an instance that has no file to read again.
var ErrNothingToRead = errors.New("no --config or --join-file is a regular file")

// reload answers SIGHUP. The outputs come first, so that a bad file holds up no rotation.
func (p *Process) reload(ctx context.Context, instance Instance) {
	log, hasReopened := p.config.Log, false
	for _, spool := range p.spools {
		if reopened, err := spool.Reopen(); err != nil {
			log.Error("cannot reopen --"+spool.flag, "error", err)
		} else if reopened {
			hasReopened = true
			log.Info("reopened --" + spool.flag)
		}
	}
	switch err := instance.Reload(ctx); {
	case err == nil || ctx.Err() != nil:
	case !errors.Is(err, ErrNothingToRead):
		log.Error("the reload failed, and nothing has changed", "error", err)
	case !hasReopened:
		log.Warn("nothing to reload, as " + err.Error())
	}
}
