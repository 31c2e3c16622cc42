// Package joins reads groups and sources as people type them: on the command
// line and in join files. It knows nothing of sockets.
package joins

import (
	"fmt"
	"net/netip"
	"strings"
)

// ParseGroup reads an IPv6 multicast address.
func ParseGroup(text string) (netip.Addr, error) {
	a, err := ParseAddress("group", text)
	if err == nil && !a.IsMulticast() {
		err = fmt.Errorf("group %v is a unicast address; a group starts with ff, like ff3e::1234", a)
	}
	return a, err
}

// ParseSource reads an IPv6 unicast address.
func ParseSource(text string) (netip.Addr, error) {
	a, err := ParseAddress("source", text)
	switch {
	case err != nil:
	case a.IsMulticast():
		err = fmt.Errorf("source %v is a multicast address; a source is a sender's own address, like 2001:db8::1", a)
	case a.IsUnspecified():
		err = fmt.Errorf("source %v is no sender's address; leave the source out to hear all senders", a)
	}
	return a, err
}

// ParseChannel reads a group and its sources, and sees when they are swapped.
func ParseChannel(groupText string, sourceTexts ...string) (netip.Addr, []netip.Addr, error) {
	group, groupErr := ParseGroup(groupText)
	var sources []netip.Addr
	for _, text := range sourceTexts {
		source, err := ParseSource(text)
		if err != nil && groupErr != nil && group.IsValid() && source.IsMulticast() {
			return group, nil, fmt.Errorf("source and group are swapped: %v is the source, and %v the group", group, source)
		}
		if err != nil && groupErr == nil {
			return group, nil, err
		}
		sources = append(sources, source)
	}
	return group, sources, groupErr
}

// ParseAddress reads any IPv6 address. Its errors call the address by role.
func ParseAddress(role, text string) (netip.Addr, error) {
	text = unwrap(text)
	a, err := netip.ParseAddr(text)
	switch {
	case text == "":
		return netip.Addr{}, fmt.Errorf("the %s is missing", role)
	case err != nil && isAddrPort(text):
		return netip.Addr{}, fmt.Errorf("%s %s has a port; give the address alone, and the port with --port", role, quote(text))
	case err != nil:
		return netip.Addr{}, fmt.Errorf("%s %s is not an IPv6 address", role, quote(text))
	case a.Unmap().Is4():
		return netip.Addr{}, fmt.Errorf("%s %v is an IPv4 address; MLD is for IPv6 only", role, a.Unmap())
	case a.Zone() != "":
		return netip.Addr{}, fmt.Errorf("%s %s has a zone; leave it out, as there is only one link", role, quote(text))
	}
	return a, nil
}

func isAddrPort(text string) bool {
	a, err := netip.ParseAddrPort(text)
	return err == nil && a.Addr().Is6()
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

// quote makes any text fit for a one-line message.
func quote(text string) string {
	if len(text) > 100 {
		return fmt.Sprintf("%.60q...", text)
	}
	return fmt.Sprintf("%q", text)
}
