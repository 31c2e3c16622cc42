package traffic

import "encoding/binary"

// RTPHeaderSize is the size of RTP's fixed header (RFC 3550 §5.1).
const RTPHeaderSize = 12

const (
	rtpVersion    = 2
	paddingFlag   = 0x20
	extensionFlag = 0x10

	// dynamicType is the first payload type that has no fixed meaning (RFC 3551 §3).
	dynamicType = 96
)

// IsRTCP tells a control packet from the RTP whose port it may share (RFC 5761 §4).
func IsRTCP(packet []byte) bool {
	return len(packet) >= 4 && packet[0]>>6 == rtpVersion && 192 <= packet[1] && packet[1] <= 223
}

func looksLikeRTP(packet []byte) bool {
	return len(packet) >= RTPHeaderSize && packet[0]>>6 == rtpVersion && !IsRTCP(packet)
}

// RTPPayload returns packet without its header, contributing sources, extension and
// padding. It returns false for anything that is not RTP.
func RTPPayload(packet []byte) ([]byte, bool) {
	if !looksLikeRTP(packet) {
		return nil, false
	}
	start, end := RTPHeaderSize+4*int(packet[0]&0x0f), len(packet)
	if packet[0]&extensionFlag != 0 {
		if start+4 > end {
			return nil, false
		}
		start += 4 + 4*int(binary.BigEndian.Uint16(packet[start+2:]))
	}
	if packet[0]&paddingFlag != 0 {
		// The last byte counts the padding, itself included.
		if end -= int(packet[end-1]); end == len(packet) {
			return nil, false
		}
	}
	if start > end {
		return nil, false
	}
	return packet[start:end], true
}

// AppendRTPHeader appends a fixed header with a dynamic payload type.
func AppendRTPHeader(b []byte, sequence uint16, timestamp, ssrc uint32) []byte {
	b = binary.BigEndian.AppendUint16(append(b, rtpVersion<<6, dynamicType), sequence)
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, timestamp), ssrc)
}
