// Package control is the protocol between a running instance and the commands
// that talk to it: JSON over HTTP on a Unix socket. Its field names are those
// that scripts see. It knows nothing of how an instance does its work.
package control

import (
	"math"
	"net/netip"
	"time"
)

// Status is what "tapmld show" prints. Lists are sorted and never null.
type Status struct {
	TAP       string         `json:"tap"` // the link's name, whatever its kind
	Link      LinkInfo       `json:"link"`
	MAC       string         `json:"mac"`
	MTU       int            `json:"mtu"`
	Addresses []netip.Prefix `json:"addresses"`
	Port      uint16         `json:"port"` // the first of Ports
	Ports     []uint16       `json:"ports"`
	Uptime    Seconds        `json:"uptime_seconds"`

	Compatibility    string  `json:"compatibility"`
	FallbackLeft     Seconds `json:"fallback_seconds_left,omitempty"`
	QueryInterval    Seconds `json:"query_interval_seconds"`
	LastQuery        *Query  `json:"last_query,omitempty"`
	LastDroppedQuery *Query  `json:"last_dropped_query,omitempty"`

	Groups   []Joined          `json:"groups"`
	Sockets  []Socket          `json:"sockets"`
	Flows    []Flow            `json:"flows"`
	Router   *Router           `json:"router,omitempty"`
	Proxy    *Proxy            `json:"proxy,omitempty"`
	Counters map[string]uint64 `json:"counters"`
	Problems []Problem         `json:"problems"`

	GroupCount int `json:"-"` // for metrics, which get no lists
}

// The kinds of [LinkInfo].
const (
	KindTAP       = "tap"
	KindInterface = "interface"
	KindVXLAN     = "vxlan"
	KindLocal     = "local" // the TAP device of --serve-local
)

// LinkInfo is the link's kind, and its state if that is known.
type LinkInfo struct {
	Kind string `json:"kind"`
	*LinkState
	LastVLAN uint16       `json:"last_other_vlan,omitempty"`
	Tunnel   *Tunnel      `json:"vxlan,omitempty"` // for the link to a hub
	Source   *LocalSource `json:"local_source,omitempty"`
}

// LocalSource is the address that the machine's own programs send from.
type LocalSource struct {
	Address netip.Addr `json:"address"`
	InVPN   bool       `json:"in_vpn"` // false if it was made up, for want of one
}

// LinkState is what the kernel says of a device. Forwarding is about its port in
// the bridge, if it has one.
type LinkState struct {
	Up         bool   `json:"up"`
	Carrier    bool   `json:"carrier"`
	Bridge     string `json:"bridge"`
	Forwarding bool   `json:"forwarding"`
}

// The kinds of [Problem] that keep a link from carrying anything.
const (
	ProblemNoAddress = "no_address"
	ProblemNoDevice  = "no_device"
	ProblemBadDevice = "bad_device"
	ProblemLinkDown  = "link_down"
	ProblemNoCarrier = "no_carrier"
)

// Problem is something that is wrong with the instance. Kind stays the same for
// as long as it lasts.
type Problem struct {
	Kind string `json:"kind"`
	Link string `json:"link,omitempty"` // which of a proxy's links has it
	Text string `json:"text"`
	Hint string `json:"hint"`
}

// Seconds is a duration in JSON, to the millisecond.
type Seconds float64

// InSeconds converts d.
func InSeconds(d time.Duration) Seconds { return Seconds(d.Milliseconds()) / 1000 }

// String rounds to what people need.
func (s Seconds) String() string {
	return time.Duration(float64(s) * float64(time.Second)).Round(100 * time.Millisecond).String()
}

// ToTenths rounds a rate as a status gives it.
func ToTenths(rate float64) float64 { return math.Round(10*rate) / 10 }

// Query is a Query that came some time ago.
type Query struct {
	Source  netip.Addr `json:"source"`
	Version string     `json:"version"`
	Age     Seconds    `json:"age_seconds"`
	Reason  string     `json:"reason,omitempty"`
}

// Filter is a source filter. Mode is "include" or "exclude".
type Filter struct {
	Mode    string       `json:"mode"`
	Sources []netip.Addr `json:"sources"`
}

// Group is a group with its filter.
type Group struct {
	Group netip.Addr `json:"group"`
	Filter
}

// Joined is a group that this node listens to. One with no ports is IPv6's own.
type Joined struct {
	Group
	Ports []uint16 `json:"ports"`
	SSM   bool     `json:"ssm"` // it is in the SSM range
	Names []Name   `json:"names,omitempty"`
}

// Socket is a named UDP socket, with the datagrams and bytes it has read.
type Socket struct {
	Name     string `json:"name"`
	Received uint64 `json:"received"`
	Bytes    uint64 `json:"bytes"`
}

// Flow is what has arrived on the link from one source to one group and port.
// Wanted tells whether the filters admit its source now, on whichever port, and
// Sockets names those that receive it. A proxy has no sockets, and its filters are
// those of the other links.
type Flow struct {
	Group   netip.Addr `json:"group"`
	Source  netip.Addr `json:"source"`
	Packets uint64     `json:"packets"`
	Bytes   uint64     `json:"bytes"`
	Idle    Seconds    `json:"idle_seconds"`
	Wanted  bool       `json:"wanted"`

	Port       uint16   `json:"port"`
	Sockets    []string `json:"sockets"`
	PacketRate float64  `json:"packets_per_second"`
	BitRate    float64  `json:"bits_per_second"`
	RTP        *RTP     `json:"rtp,omitempty"`
	Name       string   `json:"name,omitempty"` // of its channel in a join file

	Link        string `json:"link,omitempty"`             // which of a proxy's links it came from
	HopLimit    uint8  `json:"hop_limit"`                  // of its latest datagram
	HeadersKept bool   `json:"rtp_headers_kept,omitempty"` // it is RTP, and a socket takes it as plain UDP
}

// RTP is what a flow's sequence numbers have shown.
type RTP struct {
	Lost       uint64 `json:"lost"`         // packets that have not come, though later ones have
	OutOfOrder uint64 `json:"out_of_order"` // packets that came after a later one
	Duplicates uint64 `json:"duplicates"`
	Jumps      uint64 `json:"jumps"` // breaks in the numbers that are too long to count as loss
}

// Router is the router side. Querier tells whether this instance is the querier.
type Router struct {
	Querier        bool          `json:"querier"`
	Role           string        `json:"role"`
	QuerierAddress *netip.Addr   `json:"querier_address,omitempty"`
	Robustness     int           `json:"robustness"`
	QueryInterval  Seconds       `json:"query_interval_seconds"`
	Groups         []RouterGroup `json:"groups"`
	GroupCount     int           `json:"-"`
}

// RouterGroup is what the link wants of one group.
type RouterGroup struct {
	Group
	Left          Seconds       `json:"seconds_left"`
	Compatibility string        `json:"compatibility"`
	LastReporter  netip.Addr    `json:"last_reporter"`
	Timers        []SourceTimer `json:"timers"`
	Hosts         []Host        `json:"hosts"`
}

// SourceTimer is how long a source stays wanted.
type SourceTimer struct {
	Source netip.Addr `json:"source"`
	Left   Seconds    `json:"seconds_left"`
}

// Host is a tracked host with its filter.
type Host struct {
	Host netip.Addr `json:"host"`
	Filter
}

// Event is one line of "tapmld watch". Text is for people; scripts use the rest.
type Event struct {
	Time    time.Time   `json:"time"`
	Link    string      `json:"link,omitempty"` // for a proxy
	Kind    string      `json:"kind"`
	Text    string      `json:"text"`
	Missed  int         `json:"missed,omitempty"`
	Message *Message    `json:"message,omitempty"`
	Reason  string      `json:"reason,omitempty"`
	Version string      `json:"version,omitempty"`
	Role    string      `json:"role,omitempty"`
	Address *netip.Addr `json:"address,omitempty"`
	*Group
}

// Message is an MLD message.
type Message struct {
	Type          string       `json:"type"`
	Version       string       `json:"version"`
	Source        netip.Addr   `json:"source"`
	Destination   netip.Addr   `json:"destination"`
	Group         *netip.Addr  `json:"group,omitempty"`
	MaxDelay      Seconds      `json:"max_response_seconds,omitempty"`
	Suppress      bool         `json:"suppress,omitempty"`
	Robustness    int          `json:"robustness,omitempty"`
	QueryInterval Seconds      `json:"query_interval_seconds,omitempty"`
	Sources       []netip.Addr `json:"sources"`
	Records       []Record     `json:"records"`
}

// Record is a record of an MLDv2 Report.
type Record struct {
	Type    string       `json:"type"`
	Group   netip.Addr   `json:"group"`
	Sources []netip.Addr `json:"sources"`
}

// Listen asks to replace a socket's filter for a group, on Port or else on each of
// the instance's ports. To include no source is to leave, and then a Port of zero
// stands for every port.
type Listen struct {
	Socket string `json:"socket"`
	Group
	Count uint32 `json:"count,omitempty"` // of consecutive groups, if more than one
	Port  uint16 `json:"port,omitempty"`
	RTP   bool   `json:"rtp,omitempty"`
	Zone  string `json:"zone,omitempty"`

	// Only narrows a leave to these sources.
	Only []netip.Addr `json:"only,omitempty"`
}

// Listened answers a Listen that has been carried out.
type Listened struct {
	Warning string `json:"warning,omitempty"`
}

// Send asks to send one datagram. A Port of zero is the instance's first, and with
// no Source the instance chooses among its addresses.
type Send struct {
	Source   *netip.Addr `json:"source,omitempty"`
	Zone     string      `json:"zone,omitempty"`
	Group    netip.Addr  `json:"group"`
	Port     uint16      `json:"port"`
	HopLimit int         `json:"hop_limit"`
	Payload  []byte      `json:"payload"`
}

// Sent tells where a datagram left from, and for which port.
type Sent struct {
	Source netip.Addr `json:"source"`
	Port   uint16     `json:"port"`
}

// failure is the body of a response that is not 200.
type failure struct {
	Error string `json:"error"`
}
