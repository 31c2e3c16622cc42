package wire_test

import (
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

const (
	alert   = "3a00 0502 0000 0100"
	hexG    = "ff05 0000 0000 0000 0000 0000 0000 0007"
	hexA    = "2001 0db8 0000 0000 0000 0000 0000 000a"
	hexNone = "0000 0000 0000 0000 0000 0000 0000 0000"
	queryV1 = "8200 0000 03e8 0000" + hexNone
	queryV2 = queryV1 + "027d 0000"
)

// packet builds a packet from fe80::1, with netstack's checksum.
func packet(dst, extensions, icmp string) []byte {
	body, ext := unhex(icmp), unhex(extensions)
	ip := make(header.IPv6, header.IPv6MinimumSize)
	fields := header.IPv6Fields{
		PayloadLength: uint16(len(ext) + len(body)),
		HopLimit:      1,
		SrcAddr:       tcpip.AddrFrom16(mldtest.Peer),
		DstAddr:       tcpip.AddrFrom16(mldtest.Addr(dst)),
	}
	if len(ext) == 0 {
		fields.TransportProtocol = header.ICMPv6ProtocolNumber
	}
	ip.Encode(&fields)
	binary.BigEndian.PutUint16(body[2:], header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: body, Src: fields.SrcAddr, Dst: fields.DstAddr}))
	return slices.Concat([]byte(ip), ext, body)
}

func parse(t *testing.T, b []byte) *wire.Message {
	t.Helper()
	m := new(wire.Message)
	mldtest.Equal(t, "verdict", m.Parse(b), wire.Valid)
	return m
}

func TestMessagesAreByteExact(t *testing.T) {
	sourceQuery := mldtest.Message("Q(G a) S")
	sourceQuery.Robustness, sourceQuery.Interval = 3, 125*time.Second
	for _, c := range []struct {
		m        *wire.Message
		dst, hex string
	}{
		{mldtest.Message("Q1()"), "ff02::1", queryV1},
		{mldtest.Message("Q1(G)"), "G", "8200 0000 03e8 0000" + hexG},
		{mldtest.Message("Q()"), "ff02::1", queryV1 + "0000 0000"},
		{sourceQuery, "G", "8200 0000 03e8 0000" + hexG + "0b7d 0001" + hexA},
		{mldtest.Message("Report1(G)"), "G", "8300 0000 0000 0000" + hexG},
		{mldtest.Message("Done(G)"), "ff02::2", "8400 0000 0000 0000" + hexG},
		{mldtest.Message("TO_EX(G) BLOCK(G a)"), "ff02::16", "8f00 0000 0000 0002 0400 0000" + hexG + "0600 0001" + hexG + hexA},
	} {
		t.Run(mldtest.Format(c.m), func(t *testing.T) {
			want := packet(c.dst, alert, c.hex)
			mldtest.Equal(t, "packet", c.m.Append(nil), want)
			mldtest.Equal(t, "size", c.m.Size(), len(want))
			mldtest.Equal(t, "message", parse(t, want), c.m)
		})
	}
}

func TestMaximumResponseCodes(t *testing.T) {
	for code, want := range map[string][2]int64{ // milliseconds in MLDv2, and in MLDv1
		"0000": {0, 0},
		"0001": {1, 1},
		"03e8": {1000, 1000},
		"7fff": {32767, 32767},
		"8000": {32768, 32768},
		"9001": {65552, 36865},
		"ffff": {8387584, 65535},
	} {
		head := "8200 0000" + code + "0000" + hexNone
		v2, v1 := parse(t, packet("ff02::1", alert, head+"0000 0000")), parse(t, packet("ff02::1", alert, head))
		mldtest.Equal(t, code+" in MLDv2", v2.MaxDelay.Milliseconds(), want[0])
		mldtest.Equal(t, code+" in MLDv1", v1.MaxDelay.Milliseconds(), want[1])
		mldtest.Equal(t, code+" as an MLDv1 node reads it", v2.LinearMaxDelay(), v1.MaxDelay)
	}
}

func TestEveryCodeSurvivesARoundTrip(t *testing.T) {
	b := packet("ff02::1", alert, queryV2)
	var m wire.Message
	for code := range 1 << 16 {
		b[52], b[53], b[73] = byte(code>>8), byte(code), byte(code)
		m.Parse(b) // It reads the fields whatever the checksum.
		if again := m.Append(nil); again[52] != b[52] || again[53] != b[53] || again[73] != b[73] {
			t.Fatalf("code %#04x came back as % x and %x", code, again[52:54], again[73])
		}
	}
}

func TestTimesRoundDownAndLargeRobustnessGoesAsZero(t *testing.T) {
	q := mldtest.Message("Q()")
	q.MaxDelay, q.Interval, q.Robustness = 32775*time.Millisecond, 135*time.Second, 8
	got := parse(t, q.Append(nil))
	mldtest.Equal(t, "times", []time.Duration{got.MaxDelay, got.Interval}, []time.Duration{32768 * time.Millisecond, 128 * time.Second})
	mldtest.Equal(t, "QRV", got.Robustness, 0)

	q.MaxDelay, q.Interval = 100*time.Hour, 100*time.Hour
	got = parse(t, q.Append(nil))
	mldtest.Equal(t, "longest times", []time.Duration{got.MaxDelay, got.Interval}, []time.Duration{wire.MaxDelayV2, wire.MaxInterval})
}

// tolerated is what real nodes send, with its meaning.
var tolerated = map[string]struct {
	packet []byte
	want   string
}{
	"PadN before Router Alert":     {packet("ff02::1", "3a00 0100 0502 0000", queryV2), "Q()"},
	"two Pad1 after Router Alert":  {packet("ff02::1", "3a00 0502 0000 0000", queryV1), "Q1()"},
	"16-byte Hop-by-Hop header":    {packet("ff02::1", "3a01 0502 0000 0108 0000 0000 0000 0000", queryV2), "Q()"},
	"unknown option to skip":       {packet("ff02::1", "3a00 1e00 0502 0000", queryV2), "Q()"},
	"Destination Options":          {packet("ff02::1", "3c00 0502 0000 0100 3a00 0104 0000 0000", queryV2), "Q()"},
	"frame trailer after 24":       {append(packet("ff02::1", alert, queryV1), 1, 2, 3, 4, 5, 6), "Q1()"},
	"Query with extra octets":      {packet("ff02::1", alert, queryV2+"abcd ef"), "Q()"},
	"Query with Code and Flags":    {packet("ff02::1", alert, "8209 0000 03e8 ffff"+hexNone+"f27d 0000"), "Q()"},
	"MLDv1 Report with junk":       {packet("G", alert, "8309 0000 1234 5678"+hexG+"abcd"), "Report1(G)"},
	"MLDv2 Report with junk":       {packet("ff02::16", alert, "8f09 0000 ffff 0001 0200 0000"+hexG+"abcd"), "IS_EX(G)"},
	"auxiliary data, unknown type": {packet("ff02::16", alert, "8f00 0000 0000 0002 0702 0000"+hexG+"1111 1111 2222 2222 0500 0001"+hexG+hexA), "TYPE_7(G) ALLOW(G a)"},
}

func TestToleratesWhatRealNodesSend(t *testing.T) {
	for name, c := range tolerated {
		t.Run(name, func(t *testing.T) { mldtest.Equal(t, "message", mldtest.Format(parse(t, c.packet)), c.want) })
	}
}

func from(text, source string) []byte {
	m := mldtest.Message(text)
	m.Src = mldtest.Addr(source)
	return m.Append(nil)
}

func altered(b []byte, at int, value byte) []byte {
	b[at] = value
	return b
}

var refused = map[string]struct {
	packet []byte
	want   wire.Verdict
}{
	"26-octet Query":            {packet("ff02::1", alert, queryV1+"0000"), wire.BadLength},
	"23-octet Report":           {packet("G", alert, "8300 0000 0000 0000"+hexG[:len(hexG)-2]), wire.BadLength},
	"sources missing":           {packet("G", alert, "8200 0000 03e8 0000"+hexG+"027d 0002"+hexA), wire.BadLength},
	"records missing":           {packet("ff02::16", alert, "8f00 0000 0000 0002 0200 0000"+hexG), wire.BadLength},
	"auxiliary data missing":    {packet("ff02::16", alert, "8f00 0000 0000 0001 0201 0000"+hexG), wire.BadLength},
	"shorter than its header":   {packet("ff02::1", alert, queryV2+"0000")[:76], wire.BadLength},
	"option to discard":         {packet("ff02::1", "3a00 5e00 0502 0000", queryV2), wire.BadOptions},
	"option past its header":    {packet("ff02::1", "3a00 0502 0000 0105", queryV2), wire.BadOptions},
	"first fragment":            {packet("ff02::1", "2c00 0502 0000 0100 3a00 0001 0000 0001", queryV2), wire.Fragmented},
	"checksum":                  {altered(packet("ff02::1", alert, queryV2), 53, 0), wire.BadChecksum},
	"extra octets left out":     {altered(packet("ff02::1", alert, queryV2+"0000"), 76, 1), wire.BadChecksum},
	"hop limit 255":             {altered(packet("ff02::1", alert, queryV2), 7, 255), wire.BadHopLimit},
	"no Hop-by-Hop header":      {packet("ff02::1", "", queryV2), wire.NoRouterAlert},
	"only padding":              {packet("ff02::1", "3a00 0104 0000 0000", queryV2), wire.NoRouterAlert},
	"Router Alert for RSVP":     {packet("ff02::1", "3a00 0502 0001 0100", queryV2), wire.NoRouterAlert},
	"Query from ::":             {from("Q()", "::"), wire.BadSource},
	"Query from global":         {from("Q1()", "a"), wire.BadSource},
	"Report from global":        {from("IS_EX(G)", "a"), wire.BadSource},
	"Report from ::":            {from("IS_EX(G)", "::"), wire.UnspecifiedSource},
	"Done from ::":              {from("Done(G)", "::"), wire.UnspecifiedSource},
	"Query about unicast":       {from("Q(a)", "fe80::1"), wire.BadGroup},
	"General Query with source": {from("Q(:: a)", "fe80::1"), wire.BadGroup},
	"Report about nothing":      {from("Report1()", "fe80::1"), wire.BadGroup},
	"ping":                      {packet("ff02::1", "", "8000 0000 0000 0000"), wire.NotMLD},
	"later fragment":            {packet("ff02::1", "2c00 0502 0000 0100 3a00 0008 0000 0001", queryV2), wire.NotMLD},
	"IPv4":                      {altered(packet("ff02::1", alert, queryV2), 0, 0x45), wire.NotMLD},
}

func TestRefusesInvalidMessages(t *testing.T) {
	for name, c := range refused {
		t.Run(name, func(t *testing.T) { mldtest.Equal(t, "verdict", new(wire.Message).Parse(c.packet), c.want) })
	}
}

// FuzzParse checks that no packet panics, and that what is read from one can be
// written and read again. That covers records too, whatever the checksum.
func FuzzParse(f *testing.F) {
	for _, c := range tolerated {
		f.Add(c.packet)
	}
	for _, c := range refused {
		f.Add(c.packet)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var first, second wire.Message
		verdict := first.Parse(b)
		if verdict == wire.NotMLD || verdict == wire.BadLength || verdict == wire.Fragmented || first.Size() > 65535 {
			return
		}
		if again := second.Parse(first.Append(nil)); verdict == wire.Valid {
			mldtest.Equal(t, "verdict", again, wire.Valid)
		}
		mldtest.Equal(t, "message", second, first)
	})
}
