package node

import (
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/sched"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// warningInterval is the least time between two warnings of a kind.
const warningInterval = time.Minute

// WarningKind is what a [Warning] is about.
type WarningKind uint8

// The kinds of warning. The node's caller gives the exported one.
const (
	noWarning WarningKind = iota
	WarnJoinRefused
	warnQueryDropped
	warnNoLinkLocal
	warnWriteFailed
	warnOlderQuerier
	warnOlderQuerierSSM
	warnOlderRouter
	warnNewerRouter
	warningKinds
)

var warningTexts = [warningKinds]string{
	WarnJoinRefused:     "refused a multicast join",
	warnQueryDropped:    "dropped an MLD Query; unanswered, this node's groups will time out",
	warnNoLinkLocal:     "MLD Reports leave from ::, which routers ignore; give the NIC a link-local address",
	warnWriteFailed:     "cannot send MLD messages; trying again until the link takes them",
	warnOlderQuerier:    "the querier speaks MLDv1, so the link cannot filter by source",
	warnOlderQuerierSSM: "the querier speaks MLDv1, so source-specific multicast will not work",
	warnOlderRouter:     "another router speaks MLDv1; set every router on the link to MLDv1",
	warnNewerRouter:     "another router speaks MLDv2; set every router on the link to MLDv1",
}

func (k WarningKind) String() string { return warningTexts[k] }

// IsError reports whether k is to be logged as an error (RFC 4604 §2.2.3).
func (k WarningKind) IsError() bool { return k == warnOlderQuerierSSM }

// Warning is something that an operator should fix.
type Warning struct {
	Kind       WarningKind
	From       addr.Addr
	Reason     wire.Verdict
	Err        error
	Suppressed int // how many of its kind were left out before it
}

// warnings limits the rate of warnings, and holds them until they can be reported
// with no lock held.
type warnings struct {
	report     func(Warning)
	quietUntil [warningKinds]sched.Time
	suppressed [warningKinds]int
	due        []Warning
}

func (ws *warnings) add(now sched.Time, w Warning) {
	switch {
	case w.Kind == noWarning:
	case now < ws.quietUntil[w.Kind]:
		ws.suppressed[w.Kind]++
	default:
		w.Suppressed, ws.suppressed[w.Kind] = ws.suppressed[w.Kind], 0
		ws.quietUntil[w.Kind] = now.Add(warningInterval)
		ws.due = append(ws.due, w)
	}
}

func (ws *warnings) take() func() {
	if ws.due == nil {
		return nil
	}
	due := ws.due
	ws.due = nil
	return func() {
		for _, w := range due {
			ws.report(w)
		}
	}
}
