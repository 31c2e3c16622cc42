package service

import (
	"context"
	"errors"
	"slices"
)

// errStopped ends an instance that has nothing left to do. It is no failure.
var errStopped = errors.New("stopped")

// Lifetime ends an instance, and undoes its start in reverse order.
type Lifetime struct {
	isEnding func() bool
	cancel   context.CancelCauseFunc
	cleanups []func()
}

// live runs work with a context that the lifetime can end, and then cleans up. It
// returns the first failure, unless ctx ended before that.
func live(ctx context.Context, work func(context.Context, *Lifetime) error) error {
	inner, cancel := context.WithCancelCause(ctx)
	life := &Lifetime{isEnding: func() bool { return inner.Err() != nil }, cancel: cancel}
	if err := work(inner, life); err != nil {
		life.Fail(err)
	}
	life.Stop()
	for _, cleanup := range slices.Backward(life.cleanups) {
		cleanup()
	}
	if cause := context.Cause(inner); !errors.Is(cause, context.Cause(ctx)) && !errors.Is(cause, errStopped) {
		return cause
	}
	return nil
}

// AtExit has f called at the end, before all that was given earlier.
func (l *Lifetime) AtExit(f func()) { l.cleanups = append(l.cleanups, f) }

// Go runs f, which must return once the instance is ending. The end waits for it
// before it undoes anything that was given earlier.
func (l *Lifetime) Go(f func()) {
	done := make(chan struct{})
	l.AtExit(func() { <-done })
	go func() {
		defer close(done)
		f()
	}()
}

// Fail ends the instance with err, unless it is ending already.
func (l *Lifetime) Fail(err error) { l.cancel(err) }

// Stop ends the instance with no error.
func (l *Lifetime) Stop() { l.cancel(errStopped) }
