// Package service is what every long-running command has around its own work: an
// orderly start and end, the opening of links, the control socket, metrics, the capture,
// warnings, and word to systemd. It knows nothing of flags, or of what runs on a link.
package service

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
)

// captureSpool is how many bytes of the capture may wait for its file.
const captureSpool = 8 << 20

// Config is what any instance is started with.
type Config struct {
	Control string // the socket's path; empty for the default
	Metrics string // a TCP address; empty for none
	PCAP    string // a path, or traffic.Standard; empty for none
	Stdout  io.Writer
	Reload  <-chan os.Signal
	Log     *slog.Logger

	// OneOfSeveral lets the instance run beside others that have its name.
	OneOfSeveral bool
}

// Instance is a command's own work, once it has started.
type Instance interface {
	control.Instance

	// Reload reads the configuration again, and logs what changed. If it fails, nothing has.
	Reload(context.Context) error

	// Summary is logged when the instance is ready.
	Summary() []slog.Attr
}

// Process is what an instance starts itself with. Only Fail and Stop may be called
// later.
type Process struct {
	*Lifetime
	config  Config
	monitor monitor
	servers servers
	spools  []flagSpool
	capture *traffic.Capture // nil without PCAP
}

// flagSpool is a spool with the flag that names its target.
type flagSpool struct {
	*traffic.Spool
	flag string
}

// Run starts an instance and serves it until ctx ends, which is no error, or until
// it fails. The start function must call [Process.Claim].
func Run(ctx context.Context, config Config, start func(context.Context, *Process) (Instance, error)) error {
	return live(ctx, func(ctx context.Context, life *Lifetime) error {
		p := &Process{Lifetime: life, config: config, monitor: monitor{log: config.Log}, servers: servers{life: life, log: config.Log}}
		instance, err := start(ctx, p)
		if err != nil {
			return err
		}
		if err := p.open(ctx, instance); err != nil {
			return err
		}
		p.notify(systemd.SdNotifyReady)
		defer p.notify(systemd.SdNotifyStopping)

		tick := time.NewTicker(time.Second)
		defer tick.Stop()
		for {
			p.monitor.logChanges()
			select {
			case <-ctx.Done():
				return nil
			case <-config.Reload:
				p.reload(ctx, instance)
			case <-tick.C:
			}
		}
	})
}

// Claim secures the control socket's path, which by default is made from name, the
// port for metrics and the capture's file. An instance calls it before it sends
// anything, and before it starts what clients of watch should see end.
func (p *Process) Claim(ctx context.Context, name string, format traffic.Format) error {
	if err := p.servers.claim(ctx, p.config, name); err != nil || p.config.PCAP == "" {
		return err
	}
	target, err := traffic.OpenFile(p.config.PCAP, p.config.Stdout)
	if err != nil {
		return fmt.Errorf("--pcap: %w", err)
	}
	p.capture = traffic.NewCapture(p.Spool("pcap", target, captureSpool, func(error) {}), format) // The monitor tells of a failure.
	p.AtExit(func() {
		if missed := p.capture.Missed(); missed > 0 {
			p.config.Log.Error("--pcap is incomplete", "capture_missed", missed)
		}
	})
	return nil
}

// Capture returns link with its packets captured, if there is a capture.
func (p *Process) Capture(name string, link stack.LinkEndpoint) stack.LinkEndpoint {
	if p.capture == nil {
		return link
	}
	return p.capture.Wrap(name, link)
}

// Spool returns a spool for the target that a flag names. It begins to write when
// the instance is ready, is watched for problems, and is closed at the end.
func (p *Process) Spool(flag string, target traffic.Target, limit int, failed func(error)) *traffic.Spool {
	// A player that quits has had all that it wanted, unless the end has cut it off.
	var quit atomic.Bool
	spool := traffic.NewSpool(target, limit, func(err error) {
		quit.Store(IsBrokenPipe(err) && !p.isEnding())
		failed(err)
	})
	p.spools = append(p.spools, flagSpool{spool, flag})
	p.Watch(func() *control.Problem { return spoolProblem(flag, spool.Err()) })
	p.AtExit(func() {
		notice := time.AfterFunc(time.Second, func() {
			p.config.Log.Warn("waiting for --"+flag+" to take the rest", "hint", "another signal may end the process at once, and the rest is then lost")
		})
		defer notice.Stop()
		if err := spool.Close(); err != nil && !quit.Load() {
			p.config.Log.Error("--"+flag+" is incomplete", "error", err)
		}
	})
	return spool
}

// Watch has check called every second and for each status. It returns a problem
// for as long as that lasts, which is then logged once, and shown.
func (p *Process) Watch(check func() *control.Problem) {
	p.WatchAll(func() []*control.Problem { return []*control.Problem{check()} })
}

// WatchAll is Watch for things that come and go. It passes over a problem that is nil.
func (p *Process) WatchAll(check func() []*control.Problem) {
	p.monitor.checks = append(p.monitor.checks, check)
}

// open takes the last step that is likely to fail before it empties any file.
func (p *Process) open(ctx context.Context, instance Instance) error {
	listener, err := p.servers.listen(ctx)
	if err != nil {
		return err
	}
	for _, spool := range p.spools {
		if err := spool.Start(); err != nil {
			return err
		}
	}
	p.servers.serve(listener, served{instance, p, time.Now()})
	p.config.Log.LogAttrs(ctx, slog.LevelInfo, "ready", append(instance.Summary(), slog.String("control", p.servers.path))...)
	return nil
}

// notify does nothing unless systemd has asked for it.
func (p *Process) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		p.config.Log.Warn("cannot notify systemd", "state", state, "error", err)
	}
}

// served adds the process's own part to an instance's status.
type served struct {
	control.Instance
	process *Process
	since   time.Time
}

func (s served) Status(depth control.Depth) control.Status {
	status := s.Instance.Status(depth)
	status.Uptime, status.Problems = control.InSeconds(time.Since(s.since)), s.process.monitor.problems()
	status.Counters["capture_missed"] = 0
	if capture := s.process.capture; capture != nil {
		status.Counters["capture_missed"] = capture.Missed()
	}
	return status
}
