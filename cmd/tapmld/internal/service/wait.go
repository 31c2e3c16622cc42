package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"time"

	"github.com/tapmld/tapmld/tapdev"
)

// LookInterval is how often a device or an address that is missing is looked for.
const LookInterval = 250 * time.Millisecond

// absent is an [ErrAbsent] with a text of its own.
type absent struct{ error }

func (a absent) Unwrap() []error { return []error{a.error, ErrAbsent} }

// lacksZone reports whether the device that an address names is missing.
func lacksZone(a netip.Addr) bool {
	if _, err := strconv.Atoi(a.Zone()); err == nil || a.Zone() == "" {
		return false
	}
	_, err := net.InterfaceByName(a.Zone())
	return err != nil
}

// Existing is s for a device that is never made. It fails with [ErrAbsent] if there is none.
func (s EndpointSpec) Existing() EndpointSpec {
	open := s.Open
	s.Open = func() (Endpoint, error) {
		if exists, _, err := tapdev.IsTAP(s.Name); err == nil && !exists {
			return nil, fmt.Errorf("%s: %w", s.Name, ErrAbsent)
		}
		return open()
	}
	return s
}

// Await opens the link as soon as its device or its address is there.
func (s EndpointSpec) Await(ctx context.Context, log *slog.Logger) (Endpoint, error) {
	link, err := s.Open()
	if errors.Is(err, ErrAbsent) {
		log.Warn("waiting for the link", "reason", err)
	}
	for ; errors.Is(err, ErrAbsent); link, err = s.Open() {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(LookInterval):
		}
	}
	return link, err
}
