package control

import (
	"net/netip"

	"github.com/tapmld/tapmld/stack/vxlan"
)

// Tunnel is the VXLAN socket of a hub or a peer.
type Tunnel struct {
	Local netip.AddrPort  `json:"local"`
	Hub   *netip.AddrPort `json:"hub,omitempty"` // for a peer
	VNI   uint32          `json:"vni"`

	LastStranger       *netip.Addr `json:"last_stranger,omitempty"`
	LastWrongInterface *netip.Addr `json:"last_wrong_interface,omitempty"` // its source
	LastTranslated     *netip.Addr `json:"last_translated,omitempty"`      // the address of a NAT
	LastVNI            uint32      `json:"last_other_vni,omitempty"`
	LastError          string      `json:"last_error,omitempty"`
}

// With returns t with what its counters have last seen.
func (t Tunnel) With(c vxlan.Counters) Tunnel {
	t.LastWrongInterface, t.LastTranslated = optional(c.LastWrongInterface), optional(c.LastTranslated)
	if t.LastStranger, t.LastVNI = optional(c.LastStranger), c.LastVNI; c.LastError != nil {
		t.LastError = c.LastError.Error()
	}
	return t
}

// The names of a tunnel's counters. The last is followed by a reason.
const (
	TunnelReceived   = "vxlan_received"
	TunnelTranslated = "vxlan_translated"
	TunnelDropped    = "vxlan_dropped_"
)

// The reasons to drop a datagram that have a likeliest cause of their own.
const (
	DropStranger       = "stranger"
	DropOtherVNI       = "other_vni"
	DropSpoofed        = "spoofed"
	DropPeerLimit      = "peer_limit"
	DropNoLink         = "no_link"
	DropWrongInterface = "wrong_interface"
	DropTooBig         = "too_big"
	DropQueueFull      = "queue_full"
)

// TunnelDrops returns how many datagrams a tunnel has dropped, by reason.
func TunnelDrops(c vxlan.Counters) map[string]uint64 {
	return map[string]uint64{
		DropStranger:       c.Stranger,
		DropOtherVNI:       c.OtherVNI,
		"malformed":        c.Malformed,
		"ignored":          c.Ignored,
		DropSpoofed:        c.Spoofed,
		DropPeerLimit:      c.PeerLimit,
		DropNoLink:         c.NoLink,
		DropWrongInterface: c.WrongInterface,
		DropTooBig:         c.TooBig,
		DropQueueFull:      c.QueueFull,
	}
}

// NewTunnelCounters names the counters of a tunnel.
func NewTunnelCounters(c vxlan.Counters) map[string]uint64 {
	counters := map[string]uint64{TunnelReceived: c.Received, "vxlan_sent": c.Sent, "vxlan_write_errors": c.WriteErrors, "vxlan_read_errors": c.ReadErrors}
	counters[TunnelTranslated] = c.Translated
	for reason, n := range TunnelDrops(c) {
		counters[TunnelDropped+reason] = n
	}
	return counters
}
