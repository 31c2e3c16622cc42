package service

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
)

// monitor asks what is wrong, so that no packet has to pay for telling.
type monitor struct {
	log    *slog.Logger
	checks []func() []*control.Problem // fixed once the instance has started
	logged []control.Problem
}

func (m *monitor) problems() []control.Problem {
	problems := []control.Problem{}
	for _, check := range m.checks {
		for _, p := range check() {
			if p != nil {
				problems = append(problems, *p)
			}
		}
	}
	return problems
}

// logChanges logs the problems that have begun or ended since its last call.
func (m *monitor) logChanges() {
	has := func(list []control.Problem, p control.Problem) bool {
		return slices.ContainsFunc(list, func(q control.Problem) bool { return q.Kind == p.Kind && q.Link == p.Link })
	}
	now := m.problems()
	for _, p := range m.logged {
		if !has(now, p) {
			m.about(p).Info("a problem has ended")
		}
	}
	for _, p := range now {
		if !has(m.logged, p) {
			m.about(p).Warn(p.Text, "hint", p.Hint)
		}
	}
	m.logged = now
}

func (m *monitor) about(p control.Problem) *slog.Logger {
	if p.Link != "" {
		return m.log.With("problem", p.Kind, "link", p.Link)
	}
	return m.log.With("problem", p.Kind)
}

func spoolProblem(flag string, err error) *control.Problem {
	kind := strings.ReplaceAll(flag, "-", "_")
	switch {
	case err == nil:
		return nil
	case errors.Is(err, traffic.ErrNoReader):
		return &control.Problem{Kind: kind + "_waiting", Text: "--" + flag + " is waiting for a reader to open its named pipe (FIFO)", Hint: "start the program that reads it"}
	case errors.Is(err, traffic.ErrStalled):
		return &control.Problem{Kind: kind + "_stalled", Text: "--" + flag + " has stalled, and what does not fit its buffer is lost", Hint: "resume its reader, or check its disk"}
	}
	return &control.Problem{Kind: kind + "_failed", Text: fmt.Sprintf("--%s has stopped: %v", flag, err), Hint: "remove the cause, and start the instance again"}
}
