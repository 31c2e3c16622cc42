package mldproto

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// warningInterval is the least time between two warnings of a kind on a NIC.
const warningInterval = time.Minute

type warningKind uint8

const (
	noWarning warningKind = iota
	warnQueryDropped
	warnNoLinkLocal
	warnWriteFailed
	warnJoinRefused
	warnOlderQuerier
	warnOlderQuerierSSM
	warnOlderRouter
	warnNewerRouter
	warningKinds
)

var warningTexts = [warningKinds]string{
	warnQueryDropped:    "dropped an MLD Query; unanswered, this node's groups will time out",
	warnNoLinkLocal:     "MLD Reports leave from ::, which routers ignore; give the NIC a link-local address",
	warnWriteFailed:     "cannot send MLD messages; trying again until the link takes them",
	warnJoinRefused:     "refused a multicast join",
	warnOlderQuerier:    "the querier speaks MLDv1, so the link cannot filter by source",
	warnOlderQuerierSSM: "the querier speaks MLDv1, so source-specific multicast will not work",
	warnOlderRouter:     "another router speaks MLDv1; set every router on the link to MLDv1",
	warnNewerRouter:     "another router speaks MLDv2; set every router on the link to MLDv1",
}

// warning is made with mu held and logged without. The zero value is none.
type warning struct {
	kind   warningKind
	from   addr.Addr
	reason DropReason
	err    error
}

// warningPace is the rate limit of one kind of warning.
type warningPace struct {
	quietUntil sched.Time
	suppressed int
}

func (e *endpoint) warn(w warning) {
	if w.kind == noWarning {
		return
	}
	e.mu.Lock()
	now, pace := e.now(), &e.warnings[w.kind]
	suppressed, quiet := pace.suppressed, now < pace.quietUntil
	if pace.suppressed++; !quiet {
		*pace = warningPace{quietUntil: now.Add(warningInterval)}
	}
	e.mu.Unlock()
	if quiet {
		return
	}

	attrs := []slog.Attr{slog.Int("nic", int(e.id))}
	if w.from != addr.Unspecified || w.reason != "" {
		attrs = append(attrs, slog.String("from", w.from.String()))
	}
	if w.reason != "" {
		attrs = append(attrs, slog.String("reason", string(w.reason)))
	}
	if w.err != nil {
		attrs = append(attrs, slog.String("error", w.err.Error()))
	}
	if suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", suppressed))
	}
	level := slog.LevelWarn
	if w.kind == warnOlderQuerierSSM {
		level = slog.LevelError // RFC 4604 §2.2.3
	}
	cmp.Or(e.protocol.options.Logger, slog.Default()).LogAttrs(context.Background(), level, warningTexts[w.kind], attrs...)
}
