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
	isSSM := options.strictSSM()
	return netstack.NewProtocol(s, ip, func(nic tcpip.NICID) node.Config {
		return node.Config{
			Filter:    options.filterConfig(isSSM),
			Listener:  options.listenerConfig(isSSM, s.InsecureRNG().Uint64()),
			RefuseV1:  options.Version == MLDv2,
			StrictSSM: options.StrictSSM,
			Warn:      func(w node.Warning) { logWarning(cmp.Or(options.Logger, slog.Default()), nic, w) },
		}
	})
}
