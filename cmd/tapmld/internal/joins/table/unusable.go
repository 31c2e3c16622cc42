package table

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
)

// reject deals with an entry that gave err. One that names a group was meant to be
// joined, so it is never skipped.
func (f *file) reject(entry string, err error) error {
	switch {
	case namesGroup(entry):
		return err
	case f.SkipUnusable:
		f.skip(mentionsAddress(entry))
		return nil
	}
	return fmt.Errorf("%w; to skip such entries, give --skip-unusable", err)
}

func (f *file) skip(isForeign bool) {
	if f.unusable.add(f.start); isForeign {
		f.foreign++
	}
}

// urlOrAddress takes a URL whole, so that the group in one of an HTTP relay does not count.
var urlOrAddress = regexp.MustCompile(`(?i)\b(?:udp|rtp)://|[a-z][a-z0-9+]*://[^\s,;|"]*|[0-9a-z:.]+`)

// namesGroup reports whether an IPv6 multicast address stands in text.
func namesGroup(text string) bool {
	if text = clean(text); !strings.Contains(text, "::") && strings.Count(text, ":") < 6 {
		return false
	}
	for _, word := range urlOrAddress.FindAllString(cutComment(text, ','), -1) {
		if a, err := netip.ParseAddr(word); err == nil && a.Unmap().Is6() && a.IsMulticast() {
			return true
		}
	}
	return false
}
