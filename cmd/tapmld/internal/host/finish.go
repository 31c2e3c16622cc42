package host

import (
	"log/slog"
	"time"

	"github.com/tapmld/tapmld/stack"
)

// finish hands the output all that waits in the sockets' queues, which closing the
// host would drop. It waits for no reader of the output.
func (s *sockets) finish(log *slog.Logger) {
	if s.output.discards() {
		return
	}
	s.output.batch.End()
	// This sends the leaves and lets nothing more in, but keeps the sockets open.
	_ = s.host.Stack().DisableNIC(stack.NIC) // It fails only if the link is gone.
	s.output.liftLimits()

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sock := range s.byName {
		for _, c := range sock.conns {
			_ = c.SetReadDeadline(time.Now()) // It fails only if c is closed.
		}
	}
	for _, sock := range s.byName {
		sock.readers.Wait()
	}
	if lost := s.host.Stack().Stats().UDP.ReceiveBufferErrors.Value(); lost > 0 {
		log.Error("the output is incomplete", "datagrams_overflowed", lost)
	}
}
