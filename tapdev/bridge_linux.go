package tapdev

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// maxTAPMTU is the largest MTU that the kernel allows a TAP.
const maxTAPMTU = 65535 - atIP

// findBridge returns the named bridge, and nothing for no name.
func findBridge(kernel *routeSocket, name string) (deviceInfo, error) {
	if name == "" {
		return deviceInfo{}, nil
	}
	bridge, err := kernel.linkNamed(ownNamespace, name)
	switch {
	case errors.Is(err, unix.ENODEV):
		err = fmt.Errorf("%w: make it with: ip link add %s up type bridge", ErrNoInterface, name)
	case err == nil && bridge.kind != "bridge":
		err = fmt.Errorf("%w: list the bridges with: ip link show type bridge", ErrNotBridge)
	}
	if err != nil {
		return deviceInfo{}, fmt.Errorf("bridge %q: %w", name, err)
	}
	return bridge, nil
}

// joinBridge makes a TAP a port of a bridge, unless it is one already.
func joinBridge(kernel *routeSocket, tap, bridge deviceInfo) error {
	if tap.master == bridge.index {
		return nil
	}
	err := addPort(kernel, tap, bridge)
	if err == nil {
		return nil
	}
	// This fails only where the change did too.
	_ = kernel.setLink(tap.index, number(unix.IFLA_MTU, tap.mtu), number(unix.IFLA_MASTER, tap.master))
	if errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w: run with CAP_NET_ADMIN, or do it beforehand with: ip link set %s master %s", os.ErrPermission, tap.name, bridge.name)
	}
	return fmt.Errorf("join the bridge %q: %w", bridge.name, err)
}

// addPort leaves the bridge its MTU and MAC. Unless they were set by hand, a bridge
// takes the lowest of each among its ports, which would cut the machine's own traffic.
func addPort(kernel *routeSocket, tap, bridge deviceInfo) error {
	keepMAC := func() error {
		if bridge.mac == [6]byte{} {
			return nil // It lost its MAC with its last port.
		}
		return kernel.setLink(bridge.index, attribute(unix.IFLA_ADDRESS, bridge.mac[:]))
	}
	if bytes.Compare(tap.mac[:], bridge.mac[:]) < 0 {
		if err := keepMAC(); err != nil {
			return err
		}
	}
	if err := kernel.setLink(tap.index, number(unix.IFLA_MTU, min(bridge.mtu, maxTAPMTU)), number(unix.IFLA_MASTER, bridge.index)); err != nil {
		return err
	}
	// A bridge takes the MAC of its first port, however high that is.
	if now, err := kernel.link(ownNamespace, bridge.index); err != nil || now.mac == bridge.mac {
		return err
	}
	return keepMAC()
}
