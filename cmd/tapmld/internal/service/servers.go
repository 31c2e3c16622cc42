package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

// shutdownPatience is how long clients have to finish.
const shutdownPatience = 500 * time.Millisecond

// servers is the control socket, and the port for metrics.
type servers struct {
	life *Lifetime
	log  *slog.Logger

	path     string
	numbered bool         // if path is in use, the next free one will do
	control  *http.Server // nil until serve
	metrics  net.Listener // nil if metrics are off
}

func (s *servers) claim(ctx context.Context, config Config, name string) (err error) {
	if s.path = config.Control; s.path == "" {
		if s.path, err = control.DefaultPath(name); err != nil {
			return err
		}
	}
	s.numbered = config.OneOfSeveral && config.Control == ""
	if err := control.Vacate(s.path); err != nil && (!s.numbered || !errors.Is(err, control.ErrInUse)) {
		return err
	}
	// This comes after the end of all that starts later, so that clients of watch see the leaves.
	s.life.AtExit(func() { shutDown(s.control) })
	if config.Metrics == "" {
		return nil
	}
	if s.metrics, err = new(net.ListenConfig).Listen(ctx, "tcp", config.Metrics); err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	s.life.AtExit(func() { _ = s.metrics.Close() }) // In case it is never served.
	s.log.Info("serving metrics", "url", "http://"+s.metrics.Addr().String()+"/metrics")
	return nil
}

// listen makes the control socket appear. It is the first thing to go at the end.
func (s *servers) listen(ctx context.Context) (listener net.Listener, err error) {
	if s.numbered {
		listener, s.path, err = control.OpenNumbered(ctx, s.path)
	} else {
		listener, err = control.Open(ctx, s.path)
	}
	if err == nil {
		s.life.AtExit(func() { _ = listener.Close() }) // Serve may have closed it.
	}
	return listener, err
}

func (s *servers) serve(listener net.Listener, instance control.Instance) {
	s.control = control.NewServer(instance)
	s.start(s.control, listener)
	if s.metrics != nil {
		server := newMetricsServer(instance)
		s.start(server, s.metrics)
		s.life.AtExit(func() { shutDown(server) })
	}
}

func (s *servers) start(server *http.Server, listener net.Listener) {
	server.ErrorLog = slog.NewLogLogger(s.log.Handler(), slog.LevelDebug)
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			s.life.Fail(fmt.Errorf("serve %v: %w", listener.Addr(), err))
		}
	}()
}

func shutDown(server *http.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownPatience)
	defer cancel()
	if server != nil && server.Shutdown(ctx) != nil {
		_ = server.Close() // A client has stalled.
	}
}
