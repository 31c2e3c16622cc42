package joins

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/tapmld/tapmld/mldproto"
)

// Channel is a group, or a run of consecutive groups, with the sources that are
// wanted of it and the port that it arrives on.
type Channel struct {
	Group  netip.Addr // the first group
	Count  uint32     // of groups, from 1 up
	Filter mldproto.Filter
	Port   uint16 // zero for each of the instance's ports
	RTP    bool   // the payloads have an RTP header
	Zone   string // the link that its addresses named, if any
	Name   string // what its join file calls it, if anything; it may hold any text
}

// Parse reads a channel in any form: [SOURCE,]GROUP, (SOURCE,GROUP) or
// [SOURCE]@GROUP, then :PORT after a bracket, then +COUNT; or a udp:// or rtp://
// URL as VLC or ffmpeg writes it.
func Parse(text string) (Channel, error) { return ParseWithSources(text, nil, nil) }

// ParseWithSources is Parse for a channel whose sources are given apart from it.
func ParseWithSources(text string, include, exclude []string) (Channel, error) {
	d, err := Dissect(text)
	if err != nil {
		return Channel{}, err
	}
	if len(include)+len(exclude) > 0 && len(d.Include)+len(d.Exclude) > 0 {
		return Channel{}, fmt.Errorf("%s names its sources already; give them in one place", Quote(text))
	}
	d.Include, d.Exclude = append(d.Include, include...), append(d.Exclude, exclude...)
	return d.Channel()
}

// Draft is a channel cut into its parts, which are not checked yet.
type Draft struct {
	Group            string
	Include, Exclude []string
	Port             uint16
	Count            uint32 // zero if none was given
	RTP              bool
}

// Dissect cuts up any text that [Parse] takes, so that more parts can be added.
func Dissect(text string) (d Draft, err error) {
	text = unwrap(text)
	if scheme, rest, isURL := strings.Cut(text, "://"); isURL {
		if text, err = d.cutURL(scheme, rest); err != nil {
			return d, err
		}
	}
	text, count, counted := strings.Cut(text, "+")
	if counted {
		if d.Count, err = ParseCount(count); err != nil {
			return d, err
		}
	}
	text, port, hasPort := cutPort(unwrap(text))
	if hasPort {
		if d.Port, err = ParsePort(port); err != nil {
			return d, err
		}
	}
	return d, d.cutSource(unwrap(text))
}

// cutURL takes the scheme and the options, and returns the addresses between them.
func (d *Draft) cutURL(scheme, rest string) (string, error) {
	switch strings.ToLower(scheme) {
	case "udp":
	case "rtp":
		d.RTP = true
	default:
		return "", fmt.Errorf("%s is not a multicast stream; a channel's URL starts with udp:// or rtp://", Quote(scheme+"://"+rest))
	}
	rest, options, _ := strings.Cut(rest, "?")
	if strings.Contains(options, "://") {
		return "", errors.New("there are two URLs; give each a join of its own")
	}
	for _, option := range strings.Split(options, "&") {
		name, value, _ := strings.Cut(option, "=")
		if plain, err := url.PathUnescape(value); err == nil {
			value = plain
		}
		// The options that are not named here tune a player, and mean nothing to a join.
		switch list := SplitList(value); strings.ToLower(name) {
		case "sources":
			if len(list) == 0 {
				return "", errors.New("sources= lists no source; leave it out to hear all senders")
			}
			d.Include = append(d.Include, list...)
		case "block":
			d.Exclude = append(d.Exclude, list...)
		case "source", "src", "include", "exclude", "blocks":
			return "", fmt.Errorf("the URL option %s is not known; write sources= or block=", Quote(name))
		}
	}
	if host := rest[strings.LastIndexByte(rest, '@')+1:]; strings.Count(host, ":") > 1 && !strings.Contains(host, "]") {
		return "", errors.New("a URL needs brackets to tell the group from the port, like udp://@[ff3e::1234]:5004")
	}
	return strings.TrimSuffix(rest, "/"), nil
}

// cutSource splits SOURCE,GROUP or SOURCE@GROUP.
func (d *Draft) cutSource(text string) error {
	i := strings.IndexAny(text, ",@")
	if d.Group = text[i+1:]; i < 0 {
		return nil
	}
	if strings.ContainsAny(d.Group, ",@") {
		return fmt.Errorf("%s has more than a source and a group; give each source a join of its own", Quote(text))
	}
	source := text[:i]
	if text[i] == '@' {
		source, _, _ = cutPort(source) // VLC allows the sender's port, which no filter uses.
	}
	if source = unwrap(source); source != "*" && (source != "" || text[i] == ',') {
		d.Include = append(d.Include, source)
	}
	return nil
}

// cutPort finds a port only after a closing bracket. Without one, the digits are
// the end of the address.
func cutPort(text string) (rest, port string, found bool) {
	i := strings.LastIndexByte(text, ':')
	if i < 1 || text[i-1] != ']' && text[i-1] != ')' {
		return text, "", false
	}
	return text[:i], text[i+1:], true
}

// ParseCount reads a number of consecutive groups.
func ParseCount(text string) (uint32, error) {
	count, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil || count == 0 {
		return 0, fmt.Errorf("count %s is not a number of groups, from 1 up", Quote(text))
	}
	return uint32(count), nil
}

// Channel checks the parts, and puts them together.
func (d Draft) Channel() (Channel, error) {
	mode, texts := mldproto.ModeExclude, d.Exclude
	if len(d.Include) > 0 {
		mode, texts = mldproto.ModeInclude, d.Include
	}
	if len(d.Include) > 0 && len(d.Exclude) > 0 {
		return Channel{}, errors.New("a channel has sources to take or sources to block, not both")
	}
	group, sources, err := parseAddresses(d.Group, texts)
	if err != nil {
		return Channel{}, err
	}
	c := Channel{Group: group.WithZone(""), Count: max(d.Count, 1), Port: d.Port, RTP: d.RTP, Zone: group.Zone()}
	for _, source := range sources {
		if c.Zone = cmp.Or(c.Zone, source.Zone()); source.Zone() != "" && source.Zone() != c.Zone {
			return Channel{}, fmt.Errorf("the zones %s and %s differ; leave them out", Quote(source.Zone()), Quote(c.Zone))
		}
	}
	c.Filter = mldproto.Filter{Mode: mode, Sources: SortSources(sources)}
	return c, c.Check()
}

// Check refuses a channel that Parse would not have returned.
func (c Channel) Check() error {
	switch {
	case !c.Group.IsMulticast() || c.Group.Unmap().Is4():
		return fmt.Errorf("%w: group %v is not an IPv6 multicast address", mldproto.ErrBadAddress, c.Group)
	case !c.Last().IsMulticast():
		return fmt.Errorf("%d groups from %v run past the last multicast address", c.Count, c.Group)
	}
	for _, source := range c.Filter.Sources {
		if !source.Is6() || source.Is4In6() || source.IsMulticast() || source.WithZone("").IsUnspecified() {
			return fmt.Errorf("%w: source %v is not an IPv6 unicast address", mldproto.ErrBadAddress, source)
		}
	}
	return nil
}

// Last returns the last of the channel's groups.
func (c Channel) Last() netip.Addr { return numberOf(c.Group).plus(uint64(c.Count) - 1).addr() }

// Groups yields the channel's groups in order.
func (c Channel) Groups() iter.Seq[netip.Addr] {
	return func(yield func(netip.Addr) bool) {
		for i, group := uint32(0), c.Group; i < c.Count && yield(group); i++ {
			group = group.Next()
		}
	}
}
