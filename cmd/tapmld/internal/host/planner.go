package host

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins/table"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
)

// planner adds up the channels of the command line and of the join files.
type planner struct {
	channels []joins.Channel // of --join
	pipes    []string        // the join files that can be read only once
	piped    *joins.List     // what those held
	files    []string        // those that each plan reads again
	log      *slog.Logger

	skipUnusable bool

	filesAreEmpty bool        // they added nothing to the last plan
	names         joins.Names // of the last plan's channels
}

// newPlanner returns the first plan too. A pipe may never end, so it gives up when
// ctx does.
func newPlanner(ctx context.Context, c Config, rules joins.Rules) (*planner, joins.Plan, error) {
	p := &planner{piped: joins.NewList(rules), log: c.Log}
	read := make(chan error, 1)
	go func() { read <- p.readPipes(c) }()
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

func (p *planner) readPipes(c Config) error {
	p.channels, p.skipUnusable = c.Channels, c.SkipUnusable
	for _, path := range c.JoinFiles {
		if !isPipe(path) {
			p.files = append(p.files, path)
			continue
		}
		var err error
		if p.pipes = append(p.pipes, path); path == traffic.Standard {
			err = p.read(p.piped, "standard input", c.Stdin)
		} else {
			err = p.readFile(p.piped, path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isPipe(path string) bool {
	info, err := os.Stat(path)
	return path == traffic.Standard || err == nil && !info.Mode().IsRegular()
}

// replaceInputs takes the channels and the files of c.
func (p *planner) replaceInputs(c Config) error {
	p.channels, p.skipUnusable = c.Channels, c.SkipUnusable
	p.files = slices.DeleteFunc(slices.Clone(c.JoinFiles), func(path string) bool { return slices.Contains(p.pipes, path) })
	for _, path := range slices.Concat(p.pipes, p.files) {
		if !slices.Contains(c.JoinFiles, path) || !slices.Contains(p.pipes, path) && isPipe(path) {
			return fmt.Errorf("--join-file %s is not a regular file, so adding or removing it needs a restart", path)
		}
	}
	return nil
}

func (p *planner) plan() (joins.Plan, error) {
	list := p.piped.Clone()
	for _, channel := range p.channels {
		if err := list.Add(channel); err != nil {
			return nil, fmt.Errorf("--join: %w", err)
		}
	}
	withoutFiles := list.Channels()
	for _, path := range p.files {
		if err := p.readFile(list, path); err != nil {
			return nil, err
		}
	}
	p.filesAreEmpty, p.names = list.Channels() == withoutFiles, list.Names()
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
	return table.Read(list, name, r, table.Options{SkipUnusable: p.skipUnusable, Note: func(note string) { p.log.Warn(note) }})
}
