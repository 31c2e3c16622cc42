package tapdev

import (
	"bytes"
	"slices"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// mergedFrame returns a frame of UDP behind so many headers of destination options.
func mergedFrame(options int, payload []byte) (frame []byte, atUDP int) {
	frame = bytes.Repeat([]byte{0x5a}, atPayload)
	frame[atEtherType], frame[atEtherType+1] = 0x86, 0xdd
	next := atNextHeader
	for range options {
		frame[next], next = byte(header.IPv6DestinationOptionsExtHdrIdentifier), len(frame)
		frame = append(frame, make([]byte, 8)...)
	}
	frame[next] = byte(header.UDPProtocolNumber)
	return slices.Concat(frame, []byte{0, 1, 0, 2, 0, 0, 0, 0}, payload), len(frame)
}

func FuzzAMergedFrameSplitsIntoValidDatagrams(f *testing.F) {
	for _, size := range []uint16{1, 7, 100, 299, 300, 301} {
		f.Add(uint8(size%3), size, bytes.Repeat([]byte("abc"), 100))
	}
	f.Fuzz(func(t *testing.T, options uint8, size uint16, payload []byte) {
		payload = payload[:min(len(payload), 60000)]
		frame, atUDP := mergedFrame(int(options), payload)
		o := offload{segmentSize: max(1, int(size))}
		rest := payload
		ok := o.finish(frame, func(segment []byte) {
			ip, udp, want := header.IPv6(segment[atIP:]), header.UDP(segment[atUDP:]), rest[:min(len(rest), o.segmentSize)]
			rest = rest[len(want):]
			if !bytes.Equal(udp.Payload(), want) || int(udp.Length()) != len(udp) || int(ip.PayloadLength()) != len(segment)-atPayload ||
				udp.DestinationPort() != 2 || udp.Checksum() == 0 ||
				!udp.IsChecksumValid(ip.SourceAddress(), ip.DestinationAddress(), checksum.Checksum(want, 0)) {
				t.Fatalf("for the payload %x, the frame is %x", want, segment)
			}
		})
		if !ok || len(rest) != 0 {
			t.Errorf("finished: %t, with %d bytes left", ok, len(rest))
		}
	})
}

func TestAFrameThatDoesNotFitItsDescriptionIsRefused(t *testing.T) {
	frame, atUDP := mergedFrame(1, make([]byte, 100))
	tcp := slices.Clone(frame)
	tcp[atNextHeader] = byte(header.TCPProtocolNumber)
	for name, c := range map[string]struct {
		frame []byte
		offload
	}{
		"a checksum past the end":     {frame, offload{needsChecksum: true, checksumStart: len(frame) - 7, checksumOffset: 6}},
		"a checksum before the start": {frame, offload{needsChecksum: true, checksumStart: -4}},
		"segments inside a tunnel":    {frame, offload{needsChecksum: true, checksumStart: atUDP + 70, segmentSize: 10}},
		"segments with half a header": {frame[:atUDP+7], offload{segmentSize: 10}},
		"segments that are not UDP":   {tcp, offload{segmentSize: 10}},
	} {
		if c.finish(c.frame, func([]byte) { t.Errorf("%s: delivered", name) }) {
			t.Errorf("%s: not refused", name)
		}
	}
}
