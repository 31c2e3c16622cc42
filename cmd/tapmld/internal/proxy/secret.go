package proxy

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"

	"github.com/tapmld/tapmld/tapdev"
)

// maxTwins bounds the proxies on one machine that are told apart only by when they started.
const maxTwins = 64

// secret is what a proxy's addresses are made from.
type secret [sha256.Size]byte

// newSecret needs no file of its own. It is the same at each start, whatever the policy and
// the later links are, and differs from that of any other proxy that runs. Call release at the end.
func newSecret(links []LinkConfig) (s secret, release func()) {
	machine, _ := os.ReadFile("/etc/machine-id") // Where one of these is missing, the rest must do.
	host, _ := os.Hostname()
	text := fmt.Appendf(nil, "tapmld proxy %q %q", machine, host)
	firstDownstream := slices.IndexFunc(links, func(l LinkConfig) bool { return !l.Proxy.Upstream })
	hasMAC := false
	for _, l := range links[:min(len(links), max(firstDownstream, 0)+1)] {
		mac := l.lastingMAC()
		text, hasMAC = fmt.Appendf(text, " %q %v", l.Name, mac), hasMAC || mac != nil
	}
	if !hasMAC {
		text = append(text, machineMark(links)...)
	}
	for twin := range maxTwins {
		if s = sha256.Sum256(append(text, byte(twin))); runtime.GOOS != "linux" {
			break
		}
		// An abstract socket is a lock that ends with the process.
		if lock, err := net.ListenPacket("unixgram", fmt.Sprintf("@tapmld-%x", s.derive("lock"))); err == nil {
			return s, func() { _ = lock.Close() }
		}
	}
	return s, func() {}
}

func (s secret) derive(use string) [16]byte {
	sum := sha256.Sum256(append(s[:], use...))
	return [16]byte(sum[:])
}

// uniqueLocal returns an address in fd00::/8 (RFC 4193).
func (s secret) uniqueLocal() netip.Addr {
	a := s.derive("address")
	a[0] = 0xfd
	return netip.AddrFrom16(a)
}

// lastingMAC tells machines apart that are copies of one image. A TAP's MAC is random, and a
// device that is waited for is there at one start and not at another.
func (c LinkConfig) lastingMAC() net.HardwareAddr {
	name := cmp.Or(c.Open.Bridge, c.Name)
	if _, isTAP, _ := tapdev.IsTAP(name); isTAP || c.Wait || c.Open.MAC != nil {
		return c.Open.MAC
	}
	if i, err := net.InterfaceByName(name); err == nil {
		return i.HardwareAddr
	}
	return nil
}

// machineMark tells machines apart whose links do not: the MAC of the first interface, one
// that is waited for coming last, or else the network namespace.
func machineMark(links []LinkConfig) string {
	mark, _ := os.Readlink("/proc/self/ns/net") // Without it, there is no mark.
	interfaces, _ := net.Interfaces()
	waited := ""
	for _, i := range interfaces {
		switch _, isTAP, _ := tapdev.IsTAP(i.Name); {
		case isTAP || len(i.HardwareAddr) != 6:
		case slices.ContainsFunc(links, func(l LinkConfig) bool { return l.Wait && l.Name == i.Name }):
			waited = cmp.Or(waited, i.HardwareAddr.String())
		default:
			return i.HardwareAddr.String()
		}
	}
	return cmp.Or(waited, mark)
}
