package traffic

import (
	"encoding/binary"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
)

const (
	// window is how late a packet may be, in sequence numbers, and still be told
	// from a duplicate.
	window = 512

	// maxGap is the longest gap that counts as loss (RFC 3550 §A.1). After a longer
	// one, the sender may as well have started again.
	maxGap = 3000
)

// rtpTracker follows the RTP streams of one flow. The zero value is ready to use.
type rtpTracker struct {
	counts    control.RTP
	confirmed bool
	streams   [4]rtpStream // one for each SSRC, the latest first
}

type rtpStream struct {
	ssrc    uint32
	highest uint16
	span    uint16 // how many numbers up to highest are accounted for; zero if unused
	stray   uint16 // the number that would confirm a jump
	strayed bool
	seen    [window / 64]uint64
}

// Counts returns false until two packets with near sequence numbers have shown
// that the flow is RTP.
func (t *rtpTracker) Counts() (control.RTP, bool) { return t.counts, t.confirmed }

// Add takes a UDP payload, or its first RTPHeaderSize bytes.
func (t *rtpTracker) Add(packet []byte) {
	if !looksLikeRTP(packet) {
		return
	}
	number, ssrc := binary.BigEndian.Uint16(packet[2:]), binary.BigEndian.Uint32(packet[8:])
	s := t.streamOf(ssrc)
	ahead, behind := number-s.highest, s.highest-number
	switch {
	case s.span == 0:
		s.restart(ssrc, number)
	case ahead > 0 && ahead <= maxGap:
		t.counts.Lost += uint64(ahead - 1)
		t.confirmed = t.confirmed || ahead < 16
		s.advance(ahead)
	case behind < window && s.mark(number):
		t.counts.Duplicates++
	case behind < window:
		if t.counts.OutOfOrder++; behind < s.span {
			t.counts.Lost--
		}
	case s.strayed && number == s.stray:
		t.counts.Jumps++
		s.restart(ssrc, number)
	default:
		s.stray, s.strayed = number+1, true
	}
}

// streamOf moves the stream to the front. A new one displaces the least recent.
func (t *rtpTracker) streamOf(ssrc uint32) *rtpStream {
	if t.streams[0].ssrc != ssrc {
		i := 1
		for i < len(t.streams)-1 && t.streams[i].ssrc != ssrc {
			i++
		}
		found := t.streams[i]
		copy(t.streams[1:i+1], t.streams[:i])
		if t.streams[0] = found; found.ssrc != ssrc {
			t.streams[0] = rtpStream{}
		}
	}
	return &t.streams[0]
}

func (s *rtpStream) restart(ssrc uint32, number uint16) {
	*s = rtpStream{ssrc: ssrc, highest: number, span: 1}
	s.mark(number)
}

func (s *rtpStream) advance(by uint16) {
	for i := range min(by, window) {
		skipped := s.highest + 1 + i
		s.seen[skipped%window/64] &^= 1 << (skipped % 64)
	}
	s.highest, s.span, s.strayed = s.highest+by, min(s.span+by, window), false
	s.mark(s.highest)
}

// mark records that number has come, and reports whether it had before.
func (s *rtpStream) mark(number uint16) bool {
	word, bit := &s.seen[number%window/64], uint64(1)<<(number%64)
	before := *word&bit != 0
	*word |= bit
	return before
}
