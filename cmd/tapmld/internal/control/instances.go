package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"time"
)

// This file lets several instances have one name, and tells them apart.

const maxNamesakes = 1000

// OpenNumbered is [Open] at a [DefaultPath], or if that is in use, at NAME-2.sock and so on.
// It returns the path that it took.
func OpenNumbered(ctx context.Context, first string) (listener net.Listener, path string, err error) {
	path = first
	for n := 2; ; n++ {
		listener, err = Open(ctx, path)
		if isTaken := errors.Is(err, ErrInUse) || errors.Is(err, syscall.EADDRINUSE); !isTaken || n > maxNamesakes {
			return listener, path, err
		}
		path = fmt.Sprintf("%s-%d.sock", strings.TrimSuffix(first, ".sock"), n)
	}
}

// introduce lists the paths, each with what its instance does, if that answers soon.
func introduce(paths []string) string {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	return strings.Join(Map(paths, func(path string) string {
		status, err := clientAt(path).Status(ctx)
		if err != nil {
			return path
		}
		return fmt.Sprintf("%s (%s)", path, status.work())
	}), ", ")
}

func (s Status) work() string {
	if s.Proxy != nil {
		return "a proxy"
	}
	var channels []string
	for _, g := range s.Groups {
		for _, port := range g.Ports {
			channels = append(channels, fmt.Sprintf("[%v]:%d", g.Group.Group, port))
		}
	}
	switch len(channels) {
	case 0:
		return "no channel on " + s.TAP
	case 1:
		return channels[0] + " on " + s.TAP
	}
	return fmt.Sprintf("%s and %d more on %s", channels[0], len(channels)-1, s.TAP)
}
