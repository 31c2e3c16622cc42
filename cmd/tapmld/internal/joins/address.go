// Package joins reads channels as people write them, and adds them up into a plan
// within stated limits. It knows nothing of files or sockets.
package joins

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// ParseAddress reads any IPv6 address, and keeps its zone. Its errors call the
// address by role.
func ParseAddress(role, text string) (netip.Addr, error) {
	text = unwrap(text)
	a, err := netip.ParseAddr(text)
	if err != nil {
		if withPort, portErr := netip.ParseAddrPort(text); portErr == nil && withPort.Addr().Is4() {
			a, err = withPort.Addr(), nil
		}
	}
	switch {
	case text == "":
		return netip.Addr{}, fmt.Errorf("the %s is missing", role)
	case err != nil:
		return netip.Addr{}, syntaxError{role, text}
	case a.Unmap().Is4():
		return netip.Addr{}, fmt.Errorf("%s %v is an IPv4 address; MLD is for IPv6 only", role, a.Unmap())
	}
	return a, nil
}

// syntaxError is about text that is no address at all.
type syntaxError struct{ role, text string }

func (e syntaxError) Error() string {
	hint := "write one like 2001:db8::a"
	if e.role == "group" {
		hint = "write a channel as GROUP, SOURCE@GROUP, [GROUP]:PORT or a URL, like rtp://[2001:db8::a]@[ff3e::1234]:5004"
	}
	return fmt.Sprintf("%s %s is not an IPv6 address; %s", e.role, Quote(e.text), hint)
}

// ParseGroup reads a multicast address.
func ParseGroup(text string) (netip.Addr, error) {
	a, err := ParseAddress("group", text)
	if err == nil && !a.IsMulticast() {
		err = fmt.Errorf("group %v is a unicast address; a group starts with ff, like ff3e::1234", a.WithZone(""))
	}
	return a, err
}

// ParseSource reads a sender's address.
func ParseSource(text string) (netip.Addr, error) {
	a, err := ParseAddress("source", text)
	switch bare := a.WithZone(""); {
	case err != nil:
	case bare.IsMulticast():
		err = fmt.Errorf("source %v is a multicast address; a source is a sender's own address, like 2001:db8::1", bare)
	case bare.IsUnspecified():
		err = fmt.Errorf("source %v is no sender's address; leave the source out to hear all senders", bare)
	}
	return a, err
}

// parseAddresses reads a group and its sources, and sees when they are swapped.
func parseAddresses(groupText string, sourceTexts []string) (netip.Addr, []netip.Addr, error) {
	group, groupErr := ParseGroup(groupText)
	var sources []netip.Addr
	for _, text := range sourceTexts {
		source, err := ParseSource(text)
		if groupErr != nil && group.IsValid() && source.IsMulticast() {
			return group, nil, fmt.Errorf("source and group are swapped: %v is the source, and %v the group", group.WithZone(""), source.WithZone(""))
		}
		if err != nil {
			return group, nil, cmp.Or(groupErr, err)
		}
		sources = append(sources, source)
	}
	return group, sources, groupErr
}

// ParsePort reads a UDP port. Leading zeros do not make it octal.
func ParsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("port %s is not a number from 1 to 65535", Quote(text))
	}
	return uint16(port), nil
}

// CheckZone refuses a zone that names a link other than the one in use.
func CheckZone(zone, link string) error {
	// A URL writes the percent sign as %25 (RFC 6874).
	if zone != "" && zone != link && zone != "25"+link {
		return fmt.Errorf("the zone %s is not this link, %s; leave the zone out", Quote(zone), link)
	}
	return nil
}

// SplitList returns the items of lists that commas, semicolons or spaces divide.
func SplitList(lists ...string) []string {
	return strings.FieldsFunc(strings.Join(lists, " "), func(r rune) bool { return r == ',' || r == ';' || unicode.IsSpace(r) })
}

// unwrap strips spaces, and a pair of brackets that encloses all the rest.
func unwrap(text string) string {
	text = strings.TrimSpace(text)
	for _, pair := range []string{"[]", "()"} {
		if last := len(text) - 1; last > 0 && text[0] == pair[0] && strings.IndexByte(text, pair[1]) == last {
			return unwrap(text[1:last])
		}
	}
	return text
}

// Quote makes any text fit for a one-line message.
func Quote(text string) string {
	if len(text) > 100 {
		return fmt.Sprintf("%.60q...", text)
	}
	return fmt.Sprintf("%q", text)
}
