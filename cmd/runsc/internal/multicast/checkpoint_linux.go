//go:build runsc

//nolint:revive // The methods named State… implement state.Type and state.SaverLoader.
package multicast

import (
	"context"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/log"
	"gvisor.dev/gvisor/pkg/state"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
)

func init() {
	mldproto.EnableCheckpoints(mldOptions, func(work func()) {
		Postpone(func() error {
			work()
			return nil
		})
	})
	for _, t := range []state.Type{(*Socket)(nil), (*sender)(nil), (*ProcFile)(nil)} {
		state.Register(t)
	}
}

func (*Socket) StateTypeName() string { return "tapmld/multicast.Socket" }
func (*Socket) StateFields() []string { return []string{"sender", "joinedOnly", "joined"} }

// StateSave writes each filter as the value of an MCAST_MSFILTER.
func (s *Socket) StateSave(sink state.Sink) {
	sandbox.Lock()
	var values []string
	for key, f := range s.joined.filters {
		values = append(values, string(formatFilter(filterQuestion(key), f)))
	}
	sandbox.Unlock()
	sink.Save(0, &s.sender)
	sink.Save(1, &s.joinedOnly)
	sink.SaveValue(2, values)
}

func (s *Socket) StateLoad(_ context.Context, source state.Source) {
	var values []string
	source.Load(0, &s.sender)
	source.Load(1, &s.joinedOnly)
	source.LoadValue(2, &values, func(any) {})
	source.AfterLoad(func() {
		s.joined.stack = s.sender.stack
		s.joined.stack.RegisterRestoredEndpoint(s)
		sandbox.Lock()
		defer sandbox.Unlock()
		for _, value := range values {
			r, err := parseRequest(unix.MCAST_MSFILTER, []byte(value))
			if err != nil {
				state.Failf("a saved filter is not valid: %w", err)
			}
			s.joined.setLocked(r.membership, r.filter)
		}
	})
}

// Restore implements stack.RestoredEndpoint. Setting the filters has them reported.
func (s *Socket) Restore(*stack.Stack) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sandbox.Lock()
	defer sandbox.Unlock()
	for key, f := range s.joined.filters {
		err := s.openLocked()
		if err == nil {
			err = s.filters.SetFilter(key.nic, key.group, f)
		}
		if err != nil {
			log.Warningf("MLD: a socket loses a group in the restore: %v", err)
			s.joined.setLocked(key, mldproto.Filter{})
		}
	}
	s.setJoinedOnlyLocked(s.joinedOnly) // This comes last, so that no refused source gets in.
}

func (*sender) StateTypeName() string { return "tapmld/multicast.sender" }
func (*sender) StateFields() []string {
	return []string{"Endpoint", "stack", "multicastLink", "defaultLink", "peerLink"}
}

func (s *sender) StateSave(sink state.Sink) {
	sink.Save(0, &s.Endpoint)
	sink.Save(1, &s.stack)
	sink.Save(2, &s.multicastLink)
	sink.Save(3, &s.defaultLink)
	sink.Save(4, &s.peerLink)
}

func (s *sender) StateLoad(_ context.Context, source state.Source) {
	source.Load(0, &s.Endpoint)
	source.Load(1, &s.stack)
	source.Load(2, &s.multicastLink)
	source.Load(3, &s.defaultLink)
	source.Load(4, &s.peerLink)
}

func (*ProcFile) StateTypeName() string { return "tapmld/multicast.ProcFile" }
func (*ProcFile) StateFields() []string { return []string{"DynamicBytesFile", "stack", "sources"} }

func (f *ProcFile) StateSave(sink state.Sink) {
	sink.Save(0, &f.DynamicBytesFile)
	sink.Save(1, &f.stack)
	sink.Save(2, &f.sources)
}

func (f *ProcFile) StateLoad(_ context.Context, source state.Source) {
	source.Load(0, &f.DynamicBytesFile)
	source.Load(1, &f.stack)
	source.Load(2, &f.sources)
}

// filterQuestion returns a group_filter that asks for all the sources of a membership.
func filterQuestion(m membership) []byte {
	question := appendStorage(appendInt(appendInt(nil, int(m.nic)), 0), m.group)
	return appendInt(appendInt(question, 0), maxSources)
}
