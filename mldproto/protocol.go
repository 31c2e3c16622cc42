package mldproto

import (
	"cmp"
	"log/slog"
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/netstack"
	"github.com/tapmld/tapmld/mldproto/internal/node"
)

// NewProtocol is the IPv6 protocol with this package's MLD. It takes the place
// of ipv6.NewProtocol in a stack's NetworkProtocols.
func NewProtocol(s *stack.Stack) stack.NetworkProtocol {
	return newProtocol(s, ipv6.Options{}, Options{})
}

// NewProtocolWithOptions takes the place of ipv6.NewProtocolWithOptions. It
// ignores ip.MLD, and fails if [Options.Validate] does.
func NewProtocolWithOptions(ip ipv6.Options, options Options) (stack.NetworkProtocolFactory, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	options.SSMRanges = slices.Clone(options.SSMRanges)
	return func(s *stack.Stack) stack.NetworkProtocol { return newProtocol(s, ip, options) }, nil
}

func newProtocol(s *stack.Stack, ip ipv6.Options, options Options) stack.NetworkProtocol {
	return netstack.NewProtocol(s, ip, options.nodeConfig())
}

func (o Options) nodeConfig() netstack.Configure {
	isSSM := o.strictSSM()
	return func(s *stack.Stack, nic tcpip.NICID) node.Config {
		return node.Config{
			Filter:    o.filterConfig(isSSM),
			Listener:  o.listenerConfig(isSSM, s.InsecureRNG().Uint64()),
			RefuseV1:  o.Version == MLDv2,
			StrictSSM: o.StrictSSM,
			Warn:      func(w node.Warning) { logWarning(cmp.Or(o.Logger, slog.Default()), nic, w) },
		}
	}
}
