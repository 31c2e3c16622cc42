package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/proxy"
	"github.com/tapmld/tapmld/stack"
)

// This file decides which links a flag of proxy is for. settings.go has the flags.

const (
	// everyLink stands in where a flag names no link.
	everyLink = "*"

	// peersLink stands for each peer of the hub.
	peersLink = "peers"

	// hubLink is the link to a hub.
	hubLink = "hub"
)

// layout is what a setting is checked against.
type layout struct {
	names    []string // of all links, with peersLink if there is a hub
	upstream []string
	virtual  []string // those among them that are no device of the user's
	options  stack.GatewayOptions
}

// rule is one use of a flag.
type rule struct {
	flag   string
	link   string // empty if none was named
	reach  reach
	change change
}

type policy []rule

// apply gives a link its rules. Those that name it come last, and so they win.
func (p policy) apply(name string, d *proxy.LinkConfig) {
	for _, r := range p {
		if r.link == "" && (r.reach == devices || !d.Proxy.Upstream) {
			r.change(d)
		}
	}
	for _, r := range p {
		if r.link == name {
			r.change(d)
		}
	}
}

// switchFlag lists the links for which a switch is on.
type switchFlag []string

func (f *switchFlag) String() string { return strings.Join(*f, " ") }

func (f *switchFlag) Type() string { return "bool" }

func (f *switchFlag) Set(text string) error {
	switch text {
	case "true":
		*f = append(*f, everyLink)
	case "false":
		*f = nil
	default:
		*f = append(*f, text)
	}
	return nil
}

// policyFlags holds the uses of each of the settings.
type policyFlags [len(settings)][]string

func (f *policyFlags) register(flags *pflag.FlagSet) {
	for i, s := range settings {
		if s.form == asSwitch {
			flags.VarPF((*switchFlag)(&f[i]), s.flag, "", s.usage+"; add =LINK for just one link").NoOptDefVal = "true"
		} else {
			flags.StringArrayVar(&f[i], s.flag, nil, s.usage)
		}
	}
}

func (f *policyFlags) resolve(l layout) (p policy, err error) {
	for i, s := range settings {
		rules, err := parseEach("--"+s.flag, f[i], func(text string) (rule, error) { return l.parseRule(s, text) })
		if err != nil {
			return nil, err
		}
		p = append(p, rules...)
	}
	return p, nil
}

func (l layout) parseRule(s setting, text string) (r rule, err error) {
	link, value := text, ""
	if s.form == withValue {
		link, value = l.cutLink(text)
	}
	switch {
	case link == everyLink && s.reach == devices && s.form != asSwitch:
		return r, fmt.Errorf("name the link, as in --%s LINK=%s", s.flag, value)
	case link == everyLink:
		link = ""
	case !slices.Contains(l.names, link):
		return r, fmt.Errorf("%q is not one of the links, which are %s", link, strings.Join(l.names, ", "))
	case s.reach == downstreamLinks && slices.Contains(l.upstream, link):
		return r, fmt.Errorf("it is for downstream links, and %s is the upstream one", link)
	case s.reach == devices && slices.Contains(l.virtual, link) && s.flag != "wait":
		return r, fmt.Errorf("it is for devices, and not for %s", link)
	}
	c, err := s.parse(value, link, l.options)
	return rule{s.flag, link, s.reach, c}, err
}

// cutLink splits [LINK=]VALUE. A device's name may have an equals sign, and so may a URL.
func (l layout) cutLink(text string) (link, value string) {
	for _, name := range l.names {
		if strings.HasPrefix(text, name+"=") && len(name) > len(link) {
			link, value = name, text[len(name)+1:]
		}
	}
	if link != "" {
		return link, value
	}
	if link, value, found := strings.Cut(text, "="); found && !strings.Contains(link, "://") {
		return link, value
	}
	return everyLink, text
}
