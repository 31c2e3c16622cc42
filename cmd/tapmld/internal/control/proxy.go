package control

import (
	"net/netip"

	"github.com/tapmld/tapmld/mldproto"
)

// Proxy is the part of a [Status] that only a proxy has. The status's own fields
// about a link then describe the upstream one, and are empty if there is none.
type Proxy struct {
	Links []ProxyLink `json:"links"` // the upstream one, the downstream ones, and then the peers
	Hub   *Hub        `json:"hub,omitempty"`

	// Series is for metrics, so it does not cross the control socket.
	Series []Series `json:"-"`
}

// The roles of a [ProxyLink].
const (
	RoleUpstream   = "upstream"
	RoleDownstream = "downstream"
	RolePeer       = "peer"
)

// ProxyLink is one link of a proxy. A peer's name is its address.
type ProxyLink struct {
	Name       string `json:"name"`
	Role       string `json:"role"`
	Present    bool   `json:"present"`    // false while the proxy waits for the device
	Forwarding bool   `json:"forwarding"` // false too while the proxy is not the querier

	Link      LinkInfo       `json:"link"`
	MAC       string         `json:"mac"`
	MTU       int            `json:"mtu"`
	Addresses []netip.Prefix `json:"addresses"`
	Problem   *Problem       `json:"problem,omitempty"`

	Router *Router      `json:"router,omitempty"`
	Groups []ProxyGroup `json:"groups"`

	// OlderQuerier is another router's MLDv1 Query on a downstream link, while hosts heed it.
	OlderQuerier *Query `json:"mldv1_querier,omitempty"`

	// The rates for each second, over the last second or two.
	ReceivedRate  float64 `json:"received_packets_per_second"`
	ForwardedRate float64 `json:"forwarded_packets_per_second"`
	BitRate       float64 `json:"forwarded_bits_per_second"`

	Drops    []Drop            `json:"drops"`
	LastDrop *DroppedPacket    `json:"last_drop,omitempty"`
	Counters map[string]uint64 `json:"counters"`
}

// ProxyGroup is what a downstream link wants of a group, and what it gets.
type ProxyGroup struct {
	Group     netip.Addr `json:"group"`
	Wanted    Filter     `json:"wanted"`
	Forwarded Filter     `json:"forwarded"`
	Refused   string     `json:"refused,omitempty"`
	Static    bool       `json:"static"`
	SSM       bool       `json:"ssm"` // it is in the SSM range
	Reflected bool       `json:"reflected"`
	Local     bool       `json:"joined_locally"` // by the machine itself, on an interface, where it cannot hear the proxy
}

// Drop counts the packets that were dropped for one reason.
type Drop struct {
	Reason  string  `json:"reason"`
	Packets uint64  `json:"packets"`
	Idle    Seconds `json:"idle_seconds"` // since the last, to within a second
}

// DroppedPacket is a packet from a link that was not fit to forward.
type DroppedPacket struct {
	Source netip.Addr `json:"source"`
	Group  netip.Addr `json:"group"`
	Reason string     `json:"reason"`
}

// Hub is where a proxy listens for peers.
type Hub struct {
	Tunnel
	Allow    []netip.Prefix `json:"allow"`
	Peers    int            `json:"peers"`
	MaxPeers int            `json:"max_peers"`
	Drops    []Drop         `json:"drops"`

	// Translated is how long ago a peer was last heard through a NAT.
	Translated *Seconds `json:"translated_seconds_ago,omitempty"`
}

// Series is the numbers that metrics give one label: those of a link, or of several
// peers together. No counter ever goes down.
type Series struct {
	Link     string
	Counters map[string]uint64

	Up, Forwarding, Querier, Groups int // how many links are so, and their groups
}

// The names of a proxy link's own counters. The last two are followed by a reason.
const (
	PacketsReceived  = "packets_received"
	PacketsForwarded = "packets_forwarded"
	BytesForwarded   = "bytes_forwarded"
	PacketsDropped   = "packets_dropped_"
	JoinsRefused     = "joins_refused_"
)

// FlowLimit names the counter of the flows that were forgotten for want of room.
const FlowLimit = "flow_limit"

// NewProxyCounters names the counters of forwarding and of MLD on a link.
func NewProxyCounters(l mldproto.ProxyLink) map[string]uint64 {
	c, counters := l.Counters(), NewCounters(l.Interface().Counters())
	counters[PacketsReceived], counters["too_big_sent"] = c.Received, c.TooBigSent
	counters[PacketsForwarded], counters[BytesForwarded] = c.Forwarded, c.ForwardedBytes
	for reason, n := range c.Dropped {
		counters[PacketsDropped+string(reason)] = n
	}
	for reason, n := range c.Refused {
		counters[JoinsRefused+string(reason)] = n
	}
	return counters
}
