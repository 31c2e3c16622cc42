package table

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

const (
	sdpStart = "v=0"

	// These are for one description. A file may have many, one after another.
	maxSDPSize    = 64 << 10
	maxSDPStreams = 1024
)

// sdp reads session descriptions (RFC 4566) with their source filters (RFC 4570).
type sdp struct {
	*file
	levels        []sdpLevel // the session's, then one for each m= line
	size, streams int
}

// sdpLevel has the lines that matter of a session, or of one of its media.
type sdpLevel struct {
	name        string
	media       sdpLine
	connections []sdpLine
	filters     []sourceFilter
}

type sdpLine struct {
	number int
	fields []string
}

type sourceFilter struct {
	line     int
	group    netip.Addr // zero for all
	excludes bool
	sources  []string
	used     bool
}

func readSDP(f *file, _ string) error {
	s := &sdp{file: f, levels: make([]sdpLevel, 1)}
	if err := f.eachLine(s.readLine); err != nil {
		return err
	}
	return s.finish()
}

func (s *sdp) readLine(line string) error {
	if line = strings.TrimSpace(strings.Trim(line, "\x1a")); line == "" || line[0] == '#' || line == "SDP:" {
		return nil
	}
	if s.size += len(line); s.size > maxSDPSize {
		return fmt.Errorf("the session description is over %d KiB long", maxSDPSize>>10)
	}
	kind, value, found := strings.Cut(line, "=")
	level, fields := &s.levels[len(s.levels)-1], strings.Fields(value)
	switch kind = strings.ToLower(strings.TrimSpace(kind)); {
	case !found || len(kind) != 1:
		return fmt.Errorf("%s is no line of SDP, which starts with a letter and =", joins.Quote(line))
	case kind == "v":
		return s.finish()
	case kind == "s", kind == "i" && len(s.levels) > 1:
		level.name = value
	case kind == "c" && len(fields) != 3:
		return errors.New("write the address like c=IN IP6 ff3e::1234")
	case kind == "c":
		level.connections = append(level.connections, sdpLine{s.start, fields})
	case kind == "m" && len(fields) < 3:
		return errors.New("write the media like m=video 5004 RTP/AVP 33")
	case kind == "m":
		s.levels = append(s.levels, sdpLevel{media: sdpLine{s.start, fields}})
	case kind == "a":
		if name, spec, _ := strings.Cut(value, ":"); strings.EqualFold(strings.TrimSpace(name), "source-filter") {
			return level.addFilter(s.start, strings.Fields(strings.ToLower(spec)))
		}
	}
	return nil
}

// addFilter takes the mode, network type, address type, destination and sources (RFC 4570 §3).
func (l *sdpLevel) addFilter(line int, fields []string) error {
	if len(fields) < 5 || fields[0] != "incl" && fields[0] != "excl" || !slices.Contains([]string{"ip4", "ip6", "*"}, fields[2]) {
		return errors.New("write the filter like a=source-filter: incl IN IP6 ff3e::1234 2001:db8::a")
	}
	filter := sourceFilter{line: line, excludes: fields[0] == "excl", sources: fields[4:]}
	if fields[2] == "ip4" && !namesGroup(fields[3]) || fields[3] != "*" && !strings.Contains(fields[3], ":") {
		return nil // It is for an IPv4 address or a host name, and no such stream is joined.
	}
	if fields[3] != "*" {
		group, err := joins.ParseAddress("group", fields[3])
		if err != nil {
			return err
		}
		filter.group = group.WithZone("")
	}
	l.filters = append(l.filters, filter)
	return nil
}

// finish adds the streams of the description that has been read, and makes room for the next.
func (s *sdp) finish() error {
	session, media := s.levels[0], s.levels[1:]
	if len(media) == 0 {
		return errors.New("the session description has no m= line, so it names no stream")
	}
	for _, m := range media {
		if err := s.addMedia(session, m); err != nil {
			return err
		}
	}
	// A slip in a filter's group would otherwise let every source in.
	for _, level := range s.levels {
		for _, filter := range level.filters {
			if s.start = filter.line; !filter.used && filter.group.IsMulticast() {
				s.note(fmt.Sprintf("the source filter is ignored, as no stream here has the group %v", filter.group))
			}
		}
	}
	s.levels, s.size, s.streams = make([]sdpLevel, 1), 0, 0
	return nil
}

func (s *sdp) addMedia(session, m sdpLevel) error {
	s.start = m.media.number
	protocol := strings.ToUpper(m.media.fields[2])
	if m.media.fields[1] == "0" { // The stream is turned off, or RTSP is to choose its port.
		return s.reject("", errors.New("the stream has port 0"))
	} else if strings.Contains(protocol, "TCP") {
		return s.reject("", errors.New("the stream is over TCP"))
	}
	isRTP := strings.Contains(protocol, "RTP/")
	ports, err := parseSDPPorts(m.media.fields[1], isRTP)
	if err != nil {
		return err
	}
	if m.connections == nil {
		m.connections = session.connections
	}
	if m.connections == nil {
		return errors.New("the stream has no address; add a line like c=IN IP6 ff3e::1234")
	}
	groups, err := s.groupsOf(m.connections)
	if err != nil || groups == nil {
		return err
	}
	// Several groups and several ports go in pairs (RFC 4566 §5.14).
	if s.start = m.media.number; len(groups) > 1 && len(ports) > 1 && len(groups) != len(ports) {
		return fmt.Errorf("the stream has %d groups for %d ports", len(groups), len(ports))
	}
	for i := range max(len(groups), len(ports)) {
		d := joins.Draft{Group: groups[i%len(groups)].String(), Port: ports[i%len(ports)], RTP: isRTP}
		if err := s.addStream(d, groups[i%len(groups)].WithZone(""), session, m); err != nil {
			return err
		}
	}
	return nil
}

var errTooManyStreams = fmt.Errorf("the session description has over %d streams", maxSDPStreams)

// parseSDPPorts reads PORT[/COUNT]. Each port of RTP is followed by one for RTCP.
func parseSDPPorts(text string, isRTP bool) (ports []uint16, err error) {
	text, count, err := cutSDPCount(text)
	first, portErr := joins.ParsePort(text)
	if err = cmp.Or(portErr, err); err != nil {
		return nil, err
	}
	for port := int(first); len(ports) < count; port++ {
		if port > math.MaxUint16 {
			return nil, fmt.Errorf("%d ports from %d run past the last port", count, first)
		}
		if ports = append(ports, uint16(port)); isRTP {
			port++
		}
	}
	return ports, nil
}

func cutSDPCount(text string) (string, int, error) {
	text, after, found := strings.Cut(text, "/")
	if !found {
		return text, 1, nil
	}
	count, err := joins.ParseCount(after)
	if count > maxSDPStreams {
		return text, 0, errTooManyStreams
	}
	return text, int(count), err
}

// groupsOf reads c= lines. In IPv6, a slash is followed by a count, and never by a TTL
// (RFC 4566 §5.7).
func (s *sdp) groupsOf(connections []sdpLine) (groups []netip.Addr, _ error) {
	for _, line := range connections {
		s.start = line.number
		address, count, countErr := cutSDPCount(line.fields[2])
		group, err := joins.ParseGroup(address)
		if err != nil {
			if err := s.reject(address, err); err != nil {
				return nil, err
			}
			continue
		}
		if countErr != nil {
			return nil, countErr
		} else if len(groups)+count > maxSDPStreams {
			return nil, errTooManyStreams
		}
		for range count {
			groups, group = append(groups, group), group.Next()
		}
	}
	return groups, nil
}

// addStream gives d the filters of its media, or else those of the session.
func (s *sdp) addStream(d joins.Draft, group netip.Addr, session, m sdpLevel) error {
	if s.streams++; s.streams > maxSDPStreams {
		return errTooManyStreams
	}
	for _, filters := range [][]sourceFilter{m.filters, session.filters} {
		overridden := len(d.Include)+len(d.Exclude) > 0
		for i := range filters {
			filter := &filters[i]
			if filter.group.IsValid() && filter.group != group {
				continue
			}
			switch filter.used = true; {
			case overridden:
			case filter.excludes:
				s.start, d.Exclude = filter.line, append(d.Exclude, filter.sources...)
			default:
				s.start, d.Include = filter.line, append(d.Include, filter.sources...)
			}
		}
	}
	c, err := d.Channel()
	if err != nil {
		return err
	}
	// These are what senders write for a session that has no name.
	if c.Name = cmp.Or(m.name, session.name); c.Name == "-" || c.Name == "No Name" {
		c.Name = ""
	}
	return s.list.Add(c)
}
