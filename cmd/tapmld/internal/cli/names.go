package cli

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/tapmld/tapmld/tapdev"
)

// checkDevices refuses now the names that could never be opened.
func checkDevices(flag string, names ...string) error {
	for _, name := range names {
		if err := checkMeant(flag, name); err != nil {
			return err
		}
		if _, _, err := tapdev.IsTAP(name); errors.Is(err, tapdev.ErrBadName) {
			return fmt.Errorf("--%s: %w", flag, err)
		}
	}
	return nil
}

// checkMeant refuses a name that no device has, and that was likely meant as something
// else. Linux would make a device of most such names.
func checkMeant(flag, name string) error {
	var err error
	if a, isAddress := asAddress(name); isAddress {
		err = fmt.Errorf("--%s: %s is an address, not a device; %s", flag, name, insteadOf(a, flag))
	} else if strings.HasSuffix(name, "+") || strings.ContainsAny(name, "*?[") {
		err = fmt.Errorf("--%s: %q looks like a pattern; give each device's whole name, and add --wait if it is yet to appear", flag, name)
	} else {
		return nil
	}
	if exists, _, _ := tapdev.IsTAP(name); exists { // With an error, it does not.
		return nil
	}
	return err
}

func asAddress(text string) (netip.Addr, bool) {
	text, _, _ = strings.Cut(text, "/")
	if a, err := netip.ParseAddrPort(text); err == nil {
		return a.Addr(), true
	}
	a, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return a, err == nil
}

func insteadOf(a netip.Addr, flag string) string {
	vpn := "to reach a hub at that address, use --hub"
	if flag == "downstream" {
		vpn = "to serve the peers of a VPN, use --peers and --allow"
	}
	devices, _ := net.Interfaces() // Without them, the hint names none.
	for _, device := range devices {
		addresses, _ := device.Addrs()
		if slices.ContainsFunc(addresses, func(own net.Addr) bool { return strings.HasPrefix(own.String(), a.WithZone("").String()+"/") }) {
			return fmt.Sprintf("for the device that has it, write --%s %s, and %s", flag, device.Name, vpn)
		}
	}
	return "give a name that ip link lists, or " + vpn
}
