package e2e

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tapmld/tapmld/e2e/internal/lab"
	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/stack/vxlan"
)

// sh runs shell commands in the node.
func (n node) sh(script string, args ...string) {
	n.Helper()
	needs(n.T, "ip")
	equal(n.T, "exit status of "+script, n.start(exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...)).wait(), 0)
}

// wireTo joins two nodes by a veth, whose ends have one name and are up.
func (n node) wireTo(far node, name string) {
	n.Helper()
	n.do(func() error { return far.AddVeth(name, name) })
	for _, end := range []node{n, far} {
		end.do(func() error { return lab.Configure(name) })
	}
	for _, end := range []node{n, far} {
		end.do(func() error { return lab.AwaitRunning(name) })
	}
}

func (n node) listenUDP(at string) (conn *net.UDPConn) {
	n.Helper()
	n.do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(at)))
		return err
	})
	n.Cleanup(func() { _ = conn.Close() })
	return conn
}

func inVXLAN(frame []byte) []byte { return append([]byte{8, 0, 0, 0, 0, 0, 1, 0}, frame...) }

func (in *instance) counter(name string) func() int {
	return func() int { return in.status().Counters[name] }
}

func TestANeighbourOutsideTheVPNIsNotHeard(t *testing.T) {
	for _, f := range []struct{ name, ours, theirs, bits, lan string }{
		{"IPv4", "10.0.0.1", "10.0.0.2", "24", "192.0.2."},
		{"IPv6", "fd00::1", "fd00::2", "64", "2001:db8:9::"},
	} {
		endpoint := func(a string) string { return netip.AddrPortFrom(ip(a), 4789).String() }
		for role, line := range map[string]string{
			"hub":  "proxy --peers " + endpoint(f.ours) + " --allow " + f.theirs + "/" + f.bits,
			"peer": "run --skip-dad --join " + asmGroup + " --hub " + f.theirs,
		} {
			t.Run(f.name+" "+role, func(t *testing.T) {
				n := newNode(t)
				inside, neighbour := n.another(), n.another()
				joinVPN := func() {
					n.wireTo(inside, "vpn0")
					n.sh("ip address add $1/$2 dev vpn0 nodad", f.ours, f.bits)
					inside.sh("ip address add $1/$2 dev vpn0 nodad", f.theirs, f.bits)
				}
				n.sh("echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter; echo 0 >/proc/sys/net/ipv4/conf/default/rp_filter")
				joinVPN()
				n.wireTo(neighbour, "eth0")
				n.sh("ip address add ${1}1/$2 dev eth0 nodad; ip link set eth0 address 02:00:00:00:00:01", f.lan, f.bits)
				neighbour.sh(`ip address add $1 dev eth0 nodad; ip route add $2 dev eth0; ip neighbour add $2 lladdr 02:00:00:00:00:01 dev eth0`, f.theirs, f.ours)
				send := func(from node) {
					_, err := from.listenUDP(netip.AddrPortFrom(ip(f.theirs), 0).String()).WriteToUDPAddrPort(
						inVXLAN(lab.Report(ip("fe80::7"), []netip.Addr{ip(asmGroup)})), netip.MustParseAddrPort(endpoint(f.ours)))
					must(t, err)
				}

				in := n.runCommand(unprivileged(line))
				send(neighbour)
				await(t, "drops", 1, in.counter("vxlan_dropped_wrong_interface"))
				equal(t, "received", in.counter("vxlan_received")(), 0)
				wantAll(t, in.shown(), "add --asymmetric-routes")
				send(inside)
				await(t, "received from inside", 1, in.counter("vxlan_received"))
				send(neighbour)
				await(t, "drops beside a peer", 2, in.counter("vxlan_dropped_wrong_interface"))

				n.sh("ip link delete vpn0")
				joinVPN()
				send(inside)
				await(t, "received once the VPN's device is made anew", 2, in.counter("vxlan_received"))

				in.stop(syscall.SIGTERM)
				in = n.runCommand(unprivileged(line + " --asymmetric-routes"))
				send(neighbour)
				await(t, "received with asymmetric routes", 1, in.counter("vxlan_received"))
			})
		}
	}
}

func TestAnAllowedAddressThatTheVPNDoesNotRouteIsOutside(t *testing.T) {
	for name, home := range map[string]string{"the VPN's device": "vpn0", "loopback": "lo"} {
		t.Run("the hub's address is on "+name, func(t *testing.T) {
			n := newNode(t)
			inside, neighbour := n.another(), n.another()
			n.wireTo(inside, "vpn0")
			n.wireTo(neighbour, "eth0")
			n.sh("ip address add 10.0.0.1/32 dev $1; ip route add 10.0.0.2 dev vpn0; ip address add 192.0.2.1/24 dev eth0; ip route add default dev eth0", home)
			inside.sh("ip address add 10.0.0.2/24 dev vpn0")
			neighbour.sh("ip address add 10.0.0.3/24 dev eth0")
			peer, stranger := inside.listenUDP("10.0.0.2:4789"), neighbour.listenUDP("10.0.0.3:4789")
			hub := n.runCommand(unprivileged("proxy --peers 10.0.0.1 --allow 10.0.0.0/29"))
			must(t, peer.SetReadDeadline(time.Now().Add(patience)))
			_, err := peer.Read(make([]byte, 2000)) // It is searched for.
			must(t, err)
			for _, conn := range []*net.UDPConn{peer, stranger} {
				_, err := conn.WriteToUDPAddrPort(inVXLAN(lab.Report(ip("fe80::7"), []netip.Addr{ip(asmGroup)})), netip.MustParseAddrPort("10.0.0.1:4789"))
				must(t, err)
			}
			hub.awaitGrant("10.0.0.2", asmGroup, "exclude")
			await(t, "drops", 1, hub.counter("vxlan_dropped_wrong_interface"))
			must(t, stranger.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
			size, _ := stranger.Read(make([]byte, 2000))
			equal(t, "bytes that the neighbour got", size, 0)
		})
	}
}

// The hub is the library's, on a socket with the default buffers, in another namespace than
// its process.
func TestPeersThatAreSwitchedOffCostALiveOneNothing(t *testing.T) {
	for _, nonBlocking := range []bool{false, true} {
		t.Run(fmt.Sprint("NonBlocking ", nonBlocking), func(t *testing.T) {
			n := newNode(t)
			far := n.another()
			n.wireTo(far, "vpn0")
			n.sh("ip address add 10.0.0.1/24 dev vpn0")
			far.sh("ip address add 10.0.0.2/24 dev vpn0")
			live := far.listenUDP("10.0.0.2:4789")
			must(t, live.SetReadBuffer(4<<20))

			gateway, err := stack.NewGateway(stack.GatewayOptions{})
			must(t, err)
			defer gateway.Close()
			var options vxlan.HubOptions
			options.Link.Addresses = []netip.Prefix{netip.PrefixFrom(ip(a), 64)}
			options.Link.Proxy = mldproto.ProxyLinkOptions{NonBlocking: nonBlocking, Static: []mldproto.Membership{{Group: ip(group), Filter: mldproto.Exclude()}}}
			for last := ip("10.0.0.2"); len(options.Allow) < 60; last = last.Next() {
				options.Allow = append(options.Allow, netip.PrefixFrom(last, 32))
			}
			hub, err := vxlan.NewHub(gateway, n.listenUDP("10.0.0.1:4789"), options)
			must(t, err)
			defer hub.Close()
			sender, err := gateway.ListenUDP(0)
			must(t, err)

			// Each is sent once the last has arrived, so none can be lost for any other reason.
			must(t, live.SetReadDeadline(time.Now().Add(patience)))
			for i, buffer := 0, make([]byte, 2000); i < 500; i++ {
				payload := fmt.Sprintf("%1300d", i)
				_, err := sender.WriteWithInfo([]byte(payload), netip.AddrPortFrom(ip(group), lab.Port), mldproto.WriteInfo{NIC: hub.Peers()[1].Link.NIC(), HopLimit: 8})
				must(t, err)
				for size := 0; !strings.HasSuffix(string(buffer[:size]), payload); {
					var from netip.AddrPort
					size, from, err = live.ReadFromUDPAddrPort(buffer)
					must(t, err)
					equal(t, "the sender", from.String(), "10.0.0.1:4789")
				}
			}
			equal(t, "write errors", hub.Counters().WriteErrors, 0)
		})
	}
}

// flow sends a datagram every 100 ms until the test ends.
func (s kernelSocket) flow(t *testing.T, group string) {
	done, ended := make(chan struct{}), make(chan struct{})
	t.Cleanup(func() { close(done); <-ended })
	go func() {
		defer close(ended)
		for i := range 3000 {
			_, _ = s.WriteTo([]byte(strconv.Itoa(i)+"\n"), nil, &net.UDPAddr{IP: ip(group).AsSlice(), Port: lab.Port}) // Its receivers tell.
			select {
			case <-done:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	}()
}

// All timers are the defaults.
func TestStreamsComeBackWithin15Seconds(t *testing.T) {
	const limit = 15 * time.Second
	for name, allowed := range map[string]string{"ours": "10.0.0.0/16", "the kernel's": "10.0.0.0/22"} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			far := n.another()
			n.wireTo(far, "vpn0")
			n.sh("ip address add 10.0.0.1/22 dev vpn0")
			far.sh("ip address add 10.0.3.250/22 dev vpn0")
			n.plugHost("up0", a, "fe80::a").sender(a).flow(t, group)
			start := func() *instance {
				return n.runCommand(tapmld("proxy", "--upstream", "up0", "--peers", "10.0.0.1", "--allow", allowed))
			}
			hub := start()

			var received func() int
			if name == "ours" {
				received = far.runCommand(unprivileged("run --hub 10.0.0.1 --join " + a + "@" + group)).received("default")
			} else {
				far.sh("ip link add eth0 type vxlan id 1 remote 10.0.0.1 dstport 4789")
				far.do(func() error { return lab.Configure("eth0", "fe80::c") })
				r, count := far.receiver().join(group, a), 0
				received = func() int {
					for r.udp.SetReadDeadline(time.Now().Add(time.Millisecond)) == nil {
						if _, err := r.udp.Read(make([]byte, 16)); err != nil {
							break
						}
						count++
					}
					return count
				}
			}
			comesBack := func(after string, since time.Time) {
				time.Sleep(200 * time.Millisecond) // What was on its way arrives.
				before := received()
				awaitWithin(t, limit-time.Since(since), "the stream is back after "+after, true, func() bool { return received() > before })
				t.Logf("back %.1f s after %s", time.Since(since).Seconds(), after)
			}
			comesBack("the start", time.Now())
			time.Sleep(7 * time.Second) // The start-up Queries and their answers pass.

			hub.signal(syscall.SIGKILL)
			hub.wait()
			start()
			comesBack("the hub's restart", time.Now())
			far.sh("ip address delete 10.0.3.250/22 dev vpn0; ip address add 10.0.1.7/22 dev vpn0")
			comesBack("a change of address", time.Now())
		})
	}
}

func TestAPeerHearsTheHubAtTheAddressThatItWasGiven(t *testing.T) {
	for name, peer := range map[string]string{
		"a second IPv4 address": "--hub 10.0.0.9",
		"a second IPv6 address": "--hub fd00::9",
		"a zone's name":         "--hub [fe80::1%vpn0] --local fd00::2",
		"a zone's number":       "--hub [fe80::1%INDEX] --local fd00::2",
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			far := n.another()
			n.wireTo(far, "vpn0")
			n.sh(`for a in 10.0.0.1/24 10.0.0.9/24 fd00::3/64 fe80::1/64; do ip address add $a dev vpn0 nodad; done
				ip address add fd00::9/64 dev vpn0 nodad preferred_lft 0`)
			far.sh("for a in 10.0.0.2/24 fd00::2/64 fe80::2/64; do ip address add $a dev vpn0 nodad; done")
			far.do(func() error {
				link, err := net.InterfaceByName("vpn0")
				peer = strings.Replace(peer, "INDEX", strconv.Itoa(cmp.Or(link, new(net.Interface)).Index), 1)
				return err
			})
			n.runCommand(unprivileged("proxy --peers :4789 --allow 10.0.0.0/16,fd00::/64"))
			far.runCommand(unprivileged("run --skip-dad --join " + asmGroup + " " + peer)).awaitShown("Querier: fe80::1")
		})
	}
}
