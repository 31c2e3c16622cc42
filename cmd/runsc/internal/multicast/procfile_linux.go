//go:build runsc

package multicast

import (
	"bytes"

	"gvisor.dev/gvisor/pkg/context"
	"gvisor.dev/gvisor/pkg/sentry/fsimpl/kernfs"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

// ProcFile is a file of /proc/net that lists a stack's memberships.
type ProcFile struct {
	kernfs.DynamicBytesFile
	stack   *stack.Stack
	sources bool
}

// GroupsFile returns /proc/net/igmp6.
func GroupsFile(s *stack.Stack) *ProcFile { return &ProcFile{stack: s} }

// SourcesFile returns /proc/net/mcfilter6.
func SourcesFile(s *stack.Stack) *ProcFile { return &ProcFile{stack: s, sources: true} }

// Generate implements vfs.DynamicBytesSource.
func (f *ProcFile) Generate(_ context.Context, text *bytes.Buffer) error {
	if f.sources {
		listSources(f.stack, text)
	} else {
		listGroups(f.stack, text)
	}
	return nil
}
