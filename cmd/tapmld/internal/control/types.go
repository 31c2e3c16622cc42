// Package control is the protocol between a running instance and the commands
// that talk to it: JSON over HTTP on a Unix socket. Its field names are those
// that scripts see. It knows nothing of how an instance does its work.
package control

import (
	"net/netip"
	"time"
)

// Status is what "tapmld show" prints. Lists are sorted and never null.
type Status struct {
	TAP       string         `json:"tap"`
	MAC       string         `json:"mac"`
	MTU       int            `json:"mtu"`
	Addresses []netip.Prefix `json:"addresses"`
	Port      uint16         `json:"port"`

	Compatibility    string  `json:"compatibility"`
	FallbackLeft     Seconds `json:"fallback_seconds_left,omitempty"`
	LastQuery        *Query  `json:"last_query,omitempty"`
	LastDroppedQuery *Query  `json:"last_dropped_query,omitempty"`

	Groups   []Group           `json:"groups"`
	Sockets  []Socket          `json:"sockets"`
	Flows    []Flow            `json:"flows"`
	Router   *Router           `json:"router,omitempty"`
	Counters map[string]uint64 `json:"counters"`
}

// Seconds is a duration in JSON, to the millisecond.
type Seconds float64

// InSeconds converts d.
func InSeconds(d time.Duration) Seconds { return Seconds(d.Milliseconds()) / 1000 }

// String rounds to what people need.
func (s Seconds) String() string {
	return time.Duration(float64(s) * float64(time.Second)).Round(100 * time.Millisecond).String()
}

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

// Socket is a named UDP socket, with the datagrams and bytes it has read.
type Socket struct {
	Name     string `json:"name"`
	Received uint64 `json:"received"`
	Bytes    uint64 `json:"bytes"`
}

// Flow is what has arrived on the link from one source to one group. Wanted
// tells whether the filters admit it now.
type Flow struct {
	Group   netip.Addr `json:"group"`
	Source  netip.Addr `json:"source"`
	Packets uint64     `json:"packets"`
	Bytes   uint64     `json:"bytes"`
	Idle    Seconds    `json:"idle_seconds"`
	Wanted  bool       `json:"wanted"`
}

// Router is the router side. Querier tells whether this instance is the querier.
type Router struct {
	Querier        bool          `json:"querier"`
	Role           string        `json:"role"`
	QuerierAddress *netip.Addr   `json:"querier_address,omitempty"`
	Robustness     int           `json:"robustness"`
	QueryInterval  Seconds       `json:"query_interval_seconds"`
	Groups         []RouterGroup `json:"groups"`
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

// Listen asks to replace a socket's filter for a group.
type Listen struct {
	Socket string `json:"socket"`
	Group
}

// Send asks to send one datagram. A Port of zero is the instance's own.
type Send struct {
	Group    netip.Addr `json:"group"`
	Port     uint16     `json:"port"`
	HopLimit int        `json:"hop_limit"`
	Payload  []byte     `json:"payload"`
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
