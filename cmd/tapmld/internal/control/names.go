package control

import "net/netip"

// Name is what a join file calls a channel of a group. Its text is safe to print.
type Name struct {
	Text   string      `json:"name"`
	Source *netip.Addr `json:"source,omitempty"` // if the channel has just one
	Port   uint16      `json:"port,omitempty"`
}

// NewName takes a zero source or port for a channel that has none of its own.
func NewName(text string, source netip.Addr, port uint16) Name {
	return Name{text, optional(source), port}
}

// NameOf returns the name that fits a source and a port most closely, or "". A zero source
// or port fits any name.
func NameOf(names []Name, source netip.Addr, port uint16) (text string) {
	best := -1
	for _, n := range names {
		if n.Source != nil && source.IsValid() && *n.Source != source || n.Port != 0 && port != 0 && n.Port != port {
			continue
		}
		fit := 0
		if n.Source != nil && source.IsValid() {
			fit++
		}
		if n.Port == port {
			fit += 2
		}
		if fit > best {
			text, best = n.Text, fit
		}
	}
	return text
}
