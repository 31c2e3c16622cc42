package host

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins/table"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
)

// planner adds up the channels of the command line and of the join files.
type planner struct {
	fixed *joins.List // from flags, and from pipes, which can be read only once
	files []string    // those that each plan reads again
	log   *slog.Logger

	filesAreEmpty bool        // they added nothing to the last plan
	names         joins.Names // of the last plan's channels
}

// newPlanner returns the first plan too. A pipe may never end, so it gives up when
// ctx does.
func newPlanner(ctx context.Context, c Config, rules joins.Rules) (*planner, joins.Plan, error) {
	p := &planner{fixed: joins.NewList(rules), log: c.Log}
	read := make(chan error, 1)
	go func() { read <- p.readFixed(c) }()
	select {
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	case err := <-read:
		if err != nil {
			return nil, nil, err
		}
	}
	plan, err := p.plan()
	if err == nil && len(p.files) > 0 && p.filesAreEmpty {
		p.log.Warn("the join files have no channel")
	}
	return p, plan, err
}

func (p *planner) readFixed(c Config) error {
	for _, channel := range c.Channels {
		if err := p.fixed.Add(channel); err != nil {
			return fmt.Errorf("--join: %w", err)
		}
	}
	for _, path := range c.JoinFiles {
		var err error
		if path == traffic.Standard {
			err = p.read(p.fixed, "standard input", c.Stdin)
		} else if info, statErr := os.Stat(path); statErr == nil && !info.Mode().IsRegular() {
			err = p.readFile(p.fixed, path)
		} else {
			p.files = append(p.files, path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) plan() (joins.Plan, error) {
	list := p.fixed.Clone()
	for _, path := range p.files {
		if err := p.readFile(list, path); err != nil {
			return nil, err
		}
	}
	p.filesAreEmpty, p.names = list.Channels() == p.fixed.Channels(), list.Names()
	return list.Plan()
}

func (p *planner) readFile(list *joins.List, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("read the join file: %w", err)
	}
	defer f.Close()
	return p.read(list, path, f)
}

func (p *planner) read(list *joins.List, name string, r io.Reader) error {
	return table.Read(list, name, r, func(note string) { p.log.Warn(note) })
}
