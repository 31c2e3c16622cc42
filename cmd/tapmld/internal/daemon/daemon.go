// Package daemon is "tapmld run": a host on a link, with its sockets, control
// socket and metrics. It knows nothing of flags, or of how things are printed.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	netstack "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// Config is all that an instance is started with.
type Config struct {
	TAP      string
	Device   tapdev.Options
	Host     stack.Options
	Router   *mldproto.RouterOptions // nil for none
	Port     uint16
	MaxFlows int

	Joins    []joins.Join
	JoinFile string
	Reload   <-chan os.Signal

	Control string // the socket's path; empty for the default
	Metrics string // a TCP address; empty for none
	PCAP    string
	Output  string // a path, or "-" for Stdout
	Stdout  io.Writer
	Log     *slog.Logger
}

// How long to wait for duplicate address detection, and for clients to finish.
const (
	readyPatience    = 4 * time.Second
	shutdownPatience = 500 * time.Millisecond
)

type instance struct {
	Config
	fail     context.CancelCauseFunc
	cleanups []func()

	device  *tapdev.Device
	meter   *traffic.Meter
	capture *traffic.Capture // nil without PCAP
	host    *stack.Host
	router  *mldproto.Router // nil without Router
	sockets sockets
	sender  sender
}

// Run runs an instance until ctx ends, which is no error, or until it fails.
// Either way it sends its leaves.
func Run(ctx context.Context, config Config) (err error) {
	work, fail := context.WithCancelCause(ctx)
	in := &instance{Config: config, fail: fail}
	defer func() {
		for i := len(in.cleanups) - 1; i >= 0; i-- {
			in.cleanups[i]()
		}
		if cause := context.Cause(work); !errors.Is(cause, context.Cause(ctx)) && !errors.Is(cause, errOutputClosed) {
			err = cause
		}
		fail(nil)
	}()

	if err := in.start(work); err != nil {
		fail(err)
	}
	for work.Err() == nil {
		select {
		case <-work.Done():
		case <-in.device.Done():
			fail(fmt.Errorf("%w: it was deleted; start again to make a new one", in.device.Err()))
		case <-in.Reload:
			in.reload()
		}
	}
	return nil
}

func (in *instance) atExit(f func()) { in.cleanups = append(in.cleanups, f) }

// start does first what is likeliest to fail and cheapest to undo, so that a
// second instance started by mistake overwrites none of the first one's files.
func (in *instance) start(ctx context.Context) error {
	plan, err := in.readPlan()
	if err != nil {
		return err
	}
	if in.device, err = tapdev.Open(in.TAP, in.Device); err != nil {
		return err
	}
	in.atExit(in.device.Close)
	if in.Control == "" {
		if in.Control, err = control.DefaultPath(in.TAP); err != nil {
			return err
		}
	}
	if err := control.Vacate(in.Control); err != nil {
		return err
	}
	metrics, err := in.listenForMetrics(ctx)
	if err != nil {
		return err
	}
	output, err := in.openOutput(ctx)
	if err != nil {
		return err
	}
	controlServer := control.NewServer(in)
	in.atExit(func() { shutDown(controlServer) }) // After the host, so that watchers see the leaves.
	if err := in.startHost(ctx); err != nil {
		return err
	}
	in.sockets.init(in.host, in.Port, output)
	if err := in.sockets.applyPlan(plan); err != nil {
		return err
	}

	listener, err := control.Open(ctx, in.Control)
	if err != nil {
		return err
	}
	in.serve(controlServer, listener)
	in.atExit(func() { _ = listener.Close() }) // In case Serve has not begun.
	if metrics != nil {
		server := newMetricsServer(in)
		in.serve(server, metrics)
		in.atExit(func() { shutDown(server) })
	}
	in.Log.Info("ready", "tap", in.TAP, "mac", in.device.LinkAddress().String(), "addresses", in.host.Addresses(), "control", in.Control)
	return nil
}

func (in *instance) startHost(ctx context.Context) error {
	link, err := in.wrapLink(ctx)
	if err != nil {
		return err
	}
	in.Host.MLD.Logger = in.Log
	if in.host, err = stack.New(link, in.Host); err != nil {
		return err
	}
	in.atExit(in.host.Close)
	in.device.OnLinkUp(in.host.MLD().Announce)
	if in.Router != nil {
		if in.router, err = in.host.MLD().StartRouter(*in.Router); err != nil {
			return err
		}
	}

	// Groups joined before there is an address would all be reported twice.
	waiting, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	switch err := in.host.WaitReady(waiting); {
	case errors.Is(err, stack.ErrDuplicateAddress):
		return fmt.Errorf("%w; choose another with --addr or --mac", err)
	case errors.Is(err, context.DeadlineExceeded):
		in.Log.Warn("the link is down, so the addresses are not usable yet", "mend", "ip link set "+in.TAP+" up")
		return nil
	default:
		return err
	}
}

func (in *instance) wrapLink(ctx context.Context) (netstack.LinkEndpoint, error) {
	in.meter = traffic.NewMeter(in.device, in.MaxFlows)
	if in.PCAP == "" {
		return in.meter, nil
	}
	file, err := create(ctx, in.PCAP)
	if err != nil {
		return nil, fmt.Errorf("--pcap: %w", err)
	}
	link, capture, err := traffic.NewCapture(in.meter, file, func(err error) {
		in.Log.Error("the capture has stopped", "error", err)
	})
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	in.capture = capture
	in.atExit(func() {
		if err := capture.Close(); err != nil {
			in.Log.Error("the capture is incomplete", "error", err)
		}
	})
	return link, nil
}

func (in *instance) serve(server *http.Server, listener net.Listener) {
	server.ErrorLog = slog.NewLogLogger(in.Log.Handler(), slog.LevelDebug)
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			in.fail(fmt.Errorf("serve %v: %w", listener.Addr(), err))
		}
	}()
}

func shutDown(server *http.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownPatience)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		_ = server.Close() // A client has stalled.
	}
}

// Listen implements control.Instance.
func (in *instance) Listen(request control.Listen) error {
	f, err := request.Parse()
	if err != nil {
		return err
	}
	if err := in.sockets.setFilter(request.Socket, request.Group.Group, f); err != nil {
		return withMend(err)
	}
	in.Log.Debug("set a filter", "socket", request.Socket, "group", request.Group.Group, "filter", f.String())
	return nil
}

// Events implements control.Instance.
func (in *instance) Events(ctx context.Context) <-chan mldproto.Event {
	return in.host.MLD().Events(ctx)
}

// withMend adds the flags to an error that names a limit of the library.
func withMend(err error) error {
	if errors.Is(err, mldproto.ErrLimit) {
		return fmt.Errorf("%w; raise it with run's --max-groups or --max-sources", err)
	}
	return err
}
