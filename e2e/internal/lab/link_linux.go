package lab

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The functions of this package work in the calling thread's namespace.

// OnLink runs f on the named link.
func OnLink(name string, f func(netlink.Link) error) error {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("link %s: %w", name, err)
	}
	return nil
}

// SetUp brings a link up or down.
func SetUp(name string, up bool) error {
	if up {
		return OnLink(name, netlink.LinkSetUp)
	}
	return OnLink(name, netlink.LinkSetDown)
}

// Sysctl sets one of the link's IPv6 settings. The link "default" stands for
// those still to be made.
func Sysctl(link, setting, value string) error {
	return os.WriteFile("/proc/sys/net/ipv6/conf/"+link+"/"+setting, []byte(value), 0)
}

// Configure brings a link up with just these addresses, usable at once.
func Configure(name string, addresses ...string) error {
	err := cmp.Or(Sysctl(name, "addr_gen_mode", "1"), Sysctl(name, "router_solicitations", "0"), Sysctl(name, "accept_ra", "0"),
		Sysctl(name, "disable_ipv6", "0"), SetUp(name, true))
	for _, text := range addresses {
		a := &netlink.Addr{IPNet: &net.IPNet{IP: netip.MustParseAddr(text).AsSlice(), Mask: net.CIDRMask(64, 128)}, Flags: unix.IFA_F_NODAD}
		err = cmp.Or(err, OnLink(name, func(link netlink.Link) error { return netlink.AddrAdd(link, a) }))
	}
	return err
}

// AwaitRunning waits until the kernel has noticed the link's carrier.
func AwaitRunning(name string) error {
	for range 1000 {
		link, err := netlink.LinkByName(name)
		if err != nil || link.Attrs().RawFlags&unix.IFF_RUNNING != 0 {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
	return fmt.Errorf("link %s does not come up", name)
}

// AddTAP makes a TAP device that stays when nothing has it open, and that this
// user may open. It is down.
func AddTAP(name string) error {
	tap := &netlink.Tuntap{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI}
	tap.Name, tap.Owner, tap.Group = name, uint32(os.Geteuid()), uint32(os.Getegid())
	return netlink.LinkAdd(tap)
}

// OpenTAP opens a TAP device by hand, as a sandbox's parent process would.
func OpenTAP(name string) (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("attach to %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// AddVeth makes a pair of links, both down.
func AddVeth(name, peer string) error { return netlink.LinkAdd(newVeth(name, peer)) }

func newVeth(name, peer string) *netlink.Veth {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName = name, peer
	return veth
}
