package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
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
	if holders := service.HoldersOf(a); len(holders) > 0 {
		return fmt.Sprintf("for the device that has it, write --%s %s, and %s", flag, holders[0].Name, vpn)
	}
	return "give a name that ip link lists, or " + vpn
}
