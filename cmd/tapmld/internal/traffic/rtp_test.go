package traffic

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

func TestRTPPayload(t *testing.T) {
	packet := func(first, second byte, rest string) []byte { return append([]byte{first, second, 11: 0}, rest...) }
	for name, c := range map[string]struct {
		packet []byte
		want   string
		ok     bool
	}{
		"plain":              {packet(0x80, 33, "abc"), "abc", true},
		"our own":            {append(AppendRTPHeader(nil, 1, 2, 3), "abc"...), "abc", true},
		"marked":             {packet(0x80, 0x80|96, "abc"), "abc", true},
		"all three parts":    {packet(0xb2, 33, "csrccsrc"+"\xbe\xde\x00\x01extn"+"abc"+"\x00\x00\x03"), "abc", true},
		"only padding":       {packet(0xa0, 33, "\x00\x02"), "", true},
		"too much padding":   {packet(0xa0, 33, "\x00\x03"), "", false},
		"padding of zero":    {packet(0xa0, 33, "abc\x00"), "", false},
		"sources cut short":  {packet(0x82, 33, "csrc"), "", false},
		"no extension":       {packet(0x90, 33, "ab"), "", false},
		"extension too long": {packet(0x90, 33, "\x00\x00\xff\xffabc"), "", false},
		"RTCP":               {packet(0x80, 200, "abc"), "", false},
		"MPEG-TS":            {packet(0x47, 0, "abc"), "", false},
		"short":              {[]byte{0x80, 33}, "", false},
	} {
		if got, ok := RTPPayload(c.packet); string(got) != c.want || ok != c.ok {
			t.Errorf("%s: got %q and %v", name, got, ok)
		}
	}
}

func TestSequenceNumbers(t *testing.T) {
	for name, c := range map[string]struct {
		numbers []uint16
		want    control.RTP
	}{
		"across the wrap":       {[]uint16{65534, 65535, 0, 1}, control.RTP{}},
		"lost":                  {[]uint16{65534, 65535, 2, 3, 1003}, control.RTP{Lost: 1001}},
		"late, and so not lost": {[]uint16{1, 2, 5, 3, 6}, control.RTP{Lost: 1, OutOfOrder: 1}},
		"before the first":      {[]uint16{5, 6, 4}, control.RTP{OutOfOrder: 1}},
		"twice":                 {[]uint16{1, 2, 2, 4, 3, 3}, control.RTP{OutOfOrder: 1, Duplicates: 2}},
		"a window later":        {[]uint16{1, 2, window + 3, window + 2}, control.RTP{Lost: window - 1, OutOfOrder: 1}},
		"one stray":             {[]uint16{1, 2, 30000, 3}, control.RTP{}},
		"a restart":             {[]uint16{9000, 9001, 0, 1, 3}, control.RTP{Lost: 1, Jumps: 1}},
	} {
		var tracker rtpTracker
		for _, number := range c.numbers {
			tracker.Add(AppendRTPHeader(nil, number, 0, 7))
		}
		if got, ok := tracker.Counts(); got != c.want || !ok {
			t.Errorf("%s: got %+v and %v, want %+v", name, got, ok, c.want)
		}
	}
}

func TestEachSSRCHasItsOwnNumbers(t *testing.T) {
	var tracker rtpTracker
	for i := range uint16(100) {
		for ssrc := range uint16(3) {
			if i != 50 || ssrc != 1 {
				tracker.Add(AppendRTPHeader(nil, 700*ssrc+i, 0, uint32(ssrc)))
			}
		}
	}
	if got, _ := tracker.Counts(); got != (control.RTP{Lost: 1}) {
		t.Errorf("got %+v", got)
	}
}

func TestOtherPayloadsAreNotTakenForRTP(t *testing.T) {
	var random, constant rtpTracker
	noise, packet := rand.NewChaCha8([32]byte{}), make([]byte, RTPHeaderSize)
	for range 100_000 {
		_, _ = noise.Read(packet)
		random.Add(packet)
		constant.Add(slices.Repeat([]byte{0x80}, RTPHeaderSize))
	}
	if random.confirmed || constant.confirmed {
		t.Errorf("random %v, constant %v", random.confirmed, constant.confirmed)
	}
}

func TestOnlyTheSamePacketSoonAfterIsADuplicate(t *testing.T) {
	var d Duplicates
	start, packet := time.Now(), AppendRTPHeader(nil, 1, 0, 7)
	for i, step := range []struct {
		second        int
		source, group netip.Addr
		payload       string
		want          bool
	}{
		{0, source, group, "a", false}, {0, source, group, "a", true},
		{0, source, group, "b", false}, {0, source.Next(), group, "a", false}, {0, source, group.Next(), "a", false},
		{2, source, group, "a", true}, {4, source, group, "a", false}, {60, source, group, "a", false},
	} {
		if got := d.Seen(start.Add(time.Duration(step.second)*time.Second), step.source, step.group, append(packet, step.payload...)); got != step.want {
			t.Errorf("step %d: got %v", i, got)
		}
	}
	for n := range uint32(5 * generationSize) {
		d.Seen(start.Add(time.Minute), source, group, AppendRTPHeader(nil, 0, n, 7))
	}
	if held := len(d.current) + len(d.previous); held > 2*generationSize {
		t.Errorf("%d packets are remembered", held)
	}
}
