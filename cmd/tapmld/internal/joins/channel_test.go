package joins

import (
	"fmt"
	"strings"
	"testing"
)

func describe(c Channel) string {
	return strings.TrimSpace(fmt.Sprintf("%v+%d %v port %d rtp %v %s", c.Group, c.Count, c.Filter, c.Port, c.RTP, c.Zone))
}

func TestChannelsAreReadAsPeopleHaveThem(t *testing.T) {
	for want, texts := range map[string][]string{
		"ff3e::1+1 INCLUDE{2001:db8::a} port 0 rtp false": {
			"2001:db8::a,ff3e::1", " 2001:DB8::A , FF3E:0::1\t", "[2001:db8::a],[ff3e::1]", "(2001:db8::a, ff3e::1)",
			"[2001:db8::a,ff3e::1]", "([2001:db8::a], [ff3e::1]) + 1", "\u00a02001:db8::a,ff3e::1+1",
			"2001:db8::a@ff3e::1", "[2001:db8::a]@[ff3e::1]", "udp://[2001:db8::a]@[ff3e::1]",
		},
		"ff3e::1+1 EXCLUDE{} port 0 rtp false":      {"ff3e::1", "@ff3e::1", "@[ff3e::1]", "(*,ff3e::1)", "( * , ff3e::1 )", "*@ff3e::1", "udp://@[ff3e::1]"},
		"ff3e::1:5004+1 EXCLUDE{} port 0 rtp false": {"ff3e::1:5004"},
		"ff3e::1+1 EXCLUDE{} port 5004 rtp false": {
			"[ff3e::1]:5004", "@[ff3e::1]:05004", "(*,ff3e::1):5004", "udp://@[ff3e::1]:5004", "UDP://[ff3e::1]:5004/",
			"udp://[ff3e::1]:5004?pkt_size=1316&fifo_size=1000000&reuse",
		},
		"ff3e::1+1 INCLUDE{2001:db8::a} port 5004 rtp true": {
			"rtp://[2001:db8::a]@[ff3e::1]:5004", "rtp://[2001:db8::a]:9@[ff3e::1]:5004", "rtp://[ff3e::1]:5004?sources=2001:db8::a",
			"rtp://[ff3e::1]:5004?ttl=3&sources=%5B2001%3Adb8%3A%3Aa%5D",
		},
		"ff3e::1+1 INCLUDE{::a, ::b} port 1234 rtp false":  {"udp://[ff3e::1]:1234?sources=::a,::b", "udp://[::a]@[ff3e::1]:1234?sources=[::b]"},
		"ff3e::1+1 EXCLUDE{::a, ::b} port 1234 rtp false":  {"udp://[ff3e::1]:1234?block=::a,::b"},
		"ff3e::1+9 INCLUDE{::a} port 1234 rtp false":       {"::a,[ff3e::1]:1234+9", "udp://[::a]@[ff3e::1]:1234+9"},
		"ff02::fb+1 EXCLUDE{} port 0 rtp false tap0":       {"ff02::fb%tap0"},
		"ff32::1+1 INCLUDE{fe80::1} port 9 rtp false tap0": {"fe80::1%tap0@[ff32::1%tap0]:9", "fe80::1%tap0,[ff32::1]:9"},
	} {
		for _, text := range texts {
			if c, err := Parse(text); err != nil || describe(c) != want {
				t.Errorf("%q: %s, error %v; want %s", text, describe(c), err, want)
			}
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"239.1.1.1":                                 "group 239.1.1.1 is an IPv4 address",
		"udp://@239.1.1.1:1234":                     "group 239.1.1.1 is an IPv4 address",
		"::ffff:239.1.1.1":                          "group 239.1.1.1 is an IPv4 address",
		"192.0.2.1,ff3e::1":                         "source 192.0.2.1 is an IPv4 address",
		"2001:db8::1":                               "group 2001:db8::1 is a unicast address",
		"ff05::1,ff3e::1":                           "source ff05::1 is a multicast address",
		"ff3e::1,2001:db8::a":                       "swapped: 2001:db8::a is the source, and ff3e::1 the group",
		"::,ff3e::1":                                "leave the source out",
		"2001:db8::a,":                              "the group is missing",
		"tv.example":                                `group "tv.example" is not an IPv6 address; write a channel as GROUP, SOURCE@GROUP`,
		"ff3e::1\x1b[2J":                            `"ff3e::1\x1b[2J" is not`,
		"::1,::2,ff3e::1":                           "a join of its own",
		"ff05::1+0":                                 `count "0"`,
		"ff05::1+99999999999":                       `count "99999999999"`,
		"[ff3e::1]:70000":                           "from 1 to 65535",
		"[ff3e::1]:0":                               "from 1 to 65535",
		"fe80::1%a,ff32::1%b":                       "differ",
		"udp://@ff3e::1:5004":                       "needs brackets",
		"http://[ff3e::1]:80":                       "starts with udp:// or rtp://",
		"udp://[ff3e::1]:1?sources=":                "lists no source",
		"udp://[ff3e::1]:1?source=::a":              "write sources= or block=",
		"udp://[ff3e::1]:1?sources=::a&block=::b":   "not both",
		"udp://[ff3e::1]:1?a=1 udp://[ff3e::2]:1":   "two URLs",
		"ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff+2": "run past the last multicast address",
		strings.Repeat("f", 1000):                   `fff"... is not`,
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: error %v, want %q", text, err, want)
		}
	}
}
