package cli

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/host"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
)

// This file decides what a reload may change. Any flag that is not listed here needs a restart.

var (
	liveInRun   = []string{"join", "join-file", "skip-unusable"}
	liveInProxy = []string{
		"upstream", "downstream", "wait", "allow", "max-peers", "no-search", "min-scope", "ssm-map", "reflect", "reflect-upstream",
		"allow-channel", "deny-channel", "max-groups", "static", "fast-leave", "explicit-tracking", "always-forward",
	}
)

// rereadRun returns nil if there is no file to read again.
func rereadRun(first loaded[*runFlags], l *loader[*runFlags]) func() (host.Config, error) {
	if !l.canReload() {
		return nil
	}
	return func() (host.Config, error) {
		next, err := l.reload(first, liveInRun)
		if err != nil {
			return host.Config{}, err
		}
		return next.flags.config, nil
	}
}

// rereadProxy returns nil if there is no file to read again.
func rereadProxy(first loaded[*proxyFlags], l *loader[*proxyFlags]) func(func(proxy.Config) error) error {
	if !l.canReload() {
		return nil
	}
	live := slices.Clone(liveInProxy)
	for _, s := range settings {
		live = append(live, s.flag) // A link that comes or goes may have any.
	}
	current := first
	return func(apply func(proxy.Config) error) error {
		next, err := l.reload(current, live)
		if err != nil {
			return err
		}
		if err := checkKeptLinks(current.flags, next.flags); err != nil {
			return fmt.Errorf("%s: %w", l.path, err)
		}
		if err := apply(next.flags.config); err != nil {
			return err
		}
		current = next
		return nil
	}
}

// checkKeptLinks refuses a change to what a link that stays was opened with.
func checkKeptLinks(old, next *proxyFlags) error {
	for _, name := range next.links() {
		if !slices.Contains(old.links(), name) {
			continue
		}
		isUpstream := slices.Contains(old.upstream, name)
		if isUpstream != slices.Contains(next.upstream, name) {
			return fmt.Errorf("moving %s between --upstream and --downstream needs a restart, or a reload without it first", name)
		}
		for _, s := range settings {
			if !slices.Contains(liveInProxy, s.flag) && !reflect.DeepEqual(old.rules.effect(s.flag, name, isUpstream), next.rules.effect(s.flag, name, isUpstream)) {
				return fmt.Errorf("a change of --%s for %s needs a restart", s.flag, name)
			}
		}
	}
	return nil
}

// effect returns what just one flag sets on a link.
func (p policy) effect(flag, link string, isUpstream bool) (d proxy.LinkConfig) {
	d.Proxy.Upstream = isUpstream
	slices.DeleteFunc(slices.Clone(p), func(r rule) bool { return r.flag != flag }).apply(link, &d)
	return d
}

func (l *loader[F]) canReload() bool { return l.path != "" && !l.isPipe }

// reload reads the file again, and refuses a change of any flag that is not live.
func (l *loader[F]) reload(current loaded[F], live []string) (next loaded[F], err error) {
	if isIrregular(l.path) { // A pipe could keep the instance waiting for good.
		return next, fmt.Errorf("%s is no longer a regular file", l.path)
	}
	if next, err = l.load(); err != nil {
		return next, err
	}
	next.set.VisitAll(func(flag *pflag.Flag) {
		if err != nil || slices.Contains(live, flag.Name) || flag.Value.String() == current.set.Lookup(flag.Name).Value.String() {
			return
		}
		err = fmt.Errorf("a change of --%s needs a restart", flag.Name)
		if uses := usesOf(next.uses, flag.Name); len(uses) == 1 && uses[0].line > 0 {
			err = uses[0].locate(l.path, err)
		} else {
			err = fmt.Errorf("%s: %w", l.path, err)
		}
	})
	return next, err
}
