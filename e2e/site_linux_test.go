package e2e

import (
	"cmp"
	"crypto/ecdh"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// member is a machine in a VPN, where it is 10.0.0.N and fd00::N on the TUN device wg0.
type member struct {
	node
	key *ecdh.PrivateKey
}

// machine gives a node a /run of its own, and IPv6 on the devices to come.
func (n node) machine() node {
	n.hide("/run")
	n.do(func() error { return lab.Sysctl("default", "disable_ipv6", "0") })
	return n
}

func (n node) ip(commands ...string) {
	n.Helper()
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	equal(n.T, fmt.Sprint("exit status of ip ", commands), n.start(cmd).wait(), 0)
}

func (n node) joinVPN(number int) member {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	must(n.T, err)
	m := member{n, key}
	n.start(exec.Command("wireguard-go", "--foreground", "wg0"))
	m.configure("private_key=%x\nlisten_port=51820", key.Bytes())
	n.ip(fmt.Sprintf("address add 10.0.0.%d/24 dev wg0", number), fmt.Sprintf("address add fd00::%d/32 dev wg0", number), "link set wg0 up")
	return m
}

// configure speaks the protocol of the command wg.
func (m member) configure(format string, values ...any) {
	m.Helper()
	var conn net.Conn
	await(m.T, "wireguard-go listens", true, func() bool {
		return m.Do(func() (err error) {
			conn, err = net.Dial("unix", "/var/run/wireguard/wg0.sock")
			return err
		}) == nil
	})
	defer conn.Close()
	answer := make([]byte, len("errno=0"))
	_, err := fmt.Fprintf(conn, "set=1\n"+format+"\n\n", values...)
	must(m.T, err)
	_, err = io.ReadFull(conn, answer)
	must(m.T, err)
	equal(m.T, "wireguard-go's answer", string(answer), "errno=0")
}

// addPeer makes a machine that only IPv4 joins to this one. It has the LAN fd00:0:N::/64.
func (m member) addPeer(number int) member {
	n, wan := m.another(), fmt.Sprint("wan", number)
	m.do(func() error { return cmp.Or(n.AddVeth(wan, "wan"), lab.Sysctl(wan, "disable_ipv6", "1")) })
	m.ip(fmt.Sprintf("address add 198.18.%d.1/24 dev %s", number, wan), "link set "+wan+" up")
	n.ip(fmt.Sprintf("address add 198.18.%d.2/24 dev wan", number), "link set wan up")
	peer := n.machine().joinVPN(number)
	m.configure("public_key=%x\nendpoint=198.18.%[2]d.2:51820\nallowed_ip=10.0.0.%[2]d/32\nallowed_ip=fd00::%[2]d/128\nallowed_ip=fd00:0:%[2]d::/64", peer.key.PublicKey().Bytes(), number)
	peer.configure("public_key=%x\nendpoint=198.18.%d.1:51820\nallowed_ip=10.0.0.0/24\nallowed_ip=fd00::/32", m.key.PublicKey().Bytes(), number)
	return peer
}

// follow runs the README's one command that has this flag.
func (n node) follow(flag string) *instance {
	n.Helper()
	commands := regexp.MustCompile(`(?m)^sudo tapmld (proxy.* `+flag+`.*)$`).FindAllStringSubmatch(contents("../README.md"), -1)
	equal(n.T, "the README's commands with "+flag, len(commands), 1)
	return n.runCommand(tapmld(strings.Fields(commands[0][1])...))
}

func (n node) broadcastWithFFmpeg(group string) {
	n.start(exec.Command("ffmpeg", "-v", "error", "-nostdin", "-re", "-f", "lavfi", "-i", "testsrc=size=160x120:rate=25:duration=300",
		"-g", "10", "-f", "mpegts", "udp://["+group+"]:5004?pkt_size=1316"))
}

func (n node) playsWithFFmpeg(source, group string) {
	n.Helper()
	player := n.start(exec.Command("ffmpeg", "-v", "fatal", "-nostdin", "-analyzeduration", "500000", "-i", "udp://["+group+"]:5004?sources="+source,
		"-frames:v", "20", "-f", "framecrc", "-"))
	equal(n.T, "the player's exit status", player.wait(), 0)
	equal(n.T, "pictures played", strings.Count(player.stdout.String(), "\n0,"), 20)
}

// tuneIn joins a channel as a program does that names no interface.
func (n node) tuneIn(source, group string) (conn *net.UDPConn) {
	n.do(func() (err error) {
		if conn, err = listenUDP(netip.AddrPortFrom(ip(group), 5004), nil); err != nil {
			return err
		}
		return ipv6.NewPacketConn(conn).JoinSourceSpecificGroup(nil, udpAddr(group), udpAddr(source))
	})
	n.Cleanup(func() { _ = conn.Close() })
	return conn
}

// zeroconf is a machine that runs avahi, and offers a TCP service that tells its name.
type zeroconf struct {
	node
	name string
}

const busConfig = `<busconfig><listen>unix:path=/run/bus</listen><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`

func (n node) offerService(name string) zeroconf {
	z, dir := zeroconf{n, name}, shortDir(n.T)
	// Avahi insists on its user, and a user namespace has only root.
	users := save(n.T, dir+"/passwd", "root:x:0:0::/:\navahi:x:0:0::/:\n")
	groups := save(n.T, dir+"/group", "root:x:0:\navahi:x:0:\n")
	n.do(func() error {
		return cmp.Or(unix.Mount(users, "/etc/passwd", "", unix.MS_BIND, ""), unix.Mount(groups, "/etc/group", "", unix.MS_BIND, ""))
	})
	bus := z.command("dbus-daemon", "--nofork", "--print-address", "--config-file", save(n.T, dir+"/bus.conf", busConfig))
	bus.awaitOutput(&bus.stdout, "unix:")
	daemon := z.command("avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits", "--file", save(n.T, dir+"/avahi.conf", "[server]\nhost-name="+name+"\n"))
	daemon.awaitOutput(&daemon.stderr, "Server startup complete")

	var listener net.Listener
	n.do(func() (err error) {
		listener, err = net.Listen("tcp", ":7000")
		return err
	})
	n.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = io.WriteString(conn, name) // The caller checks what it gets.
			_ = conn.Close()
		}
	}()
	z.command("avahi-publish-service", name, "_test._tcp", "7000")
	return z
}

func (z zeroconf) command(name string, args ...string) *process {
	cmd := exec.Command(name, args...)
	cmd.Env = append(cmd.Environ(), "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/bus")
	return z.start(cmd)
}

func (z zeroconf) findsAndReaches(other zeroconf) {
	z.Helper()
	browser := z.command("avahi-browse", "--resolve", "--parsable", "_test._tcp")
	resolved := regexp.MustCompile(`(?m)^=;\w+;IPv6;` + other.name + `;.*;(\S+);7000;`)
	await(z.T, z.name+" finds "+other.name, true, func() bool { return resolved.MatchString(browser.stdout.String()) })
	var conn net.Conn
	z.do(func() (err error) {
		conn, err = net.DialTimeout("tcp", net.JoinHostPort(resolved.FindStringSubmatch(browser.stdout.String())[1], "7000"), patience)
		return err
	})
	defer conn.Close()
	must(z.T, conn.SetDeadline(time.Now().Add(patience)))
	answer, err := io.ReadAll(conn)
	must(z.T, err)
	equal(z.T, "who answers "+z.name, string(answer), other.name)
}

func TestTheREADMEsCommandsServeOrdinaryProgramsAcrossWireGuard(t *testing.T) {
	needs(t, "ip", "wireguard-go", "ffmpeg", "dbus-daemon", "avahi-daemon", "avahi-browse", "avahi-publish-service")
	n := newNode(t)
	source := n.plugHost("eth0", a, "fe80::a")
	hub := n.machine().joinVPN(1)
	site, laptop, secondLaptop := hub.addPeer(2), hub.addPeer(3), hub.addPeer(4)
	lan := site.plugHost("lan0", "fd00:0:2::7", "fe80::7").machine()
	site.ip("address add fd00:0:2::1/64 dev lan0 nodad")
	lan.ip("route add fd00::/32 via fd00:0:2::1")
	for _, router := range []member{hub, site} {
		router.do(func() error { return lab.Sysctl("all", "forwarding", "1") })
	}
	hubProxy := hub.follow("--peers")
	site.follow("--downstream lan0")
	laptopProxy := laptop.follow("--serve-local")
	secondLaptop.follow("--serve-local")

	source.broadcastWithFFmpeg(group)
	laptop.broadcastWithFFmpeg("ff3e::77")
	lan.playsWithFFmpeg(a, group)
	laptop.playsWithFFmpeg(a, group)
	lan.playsWithFFmpeg("fd00::3", "ff3e::77")

	printer, first, second := lan.offerService("printer"), laptop.offerService("first"), secondLaptop.offerService("second")
	first.findsAndReaches(printer)
	printer.findsAndReaches(first)
	first.findsAndReaches(second)
	wantAll(t, laptopProxy.shown(), "programs send from fd00::3")

	streams := []*net.UDPConn{lan.tuneIn(a, group), laptop.tuneIn(a, group), lan.tuneIn("fd00::3", "ff3e::77")}
	flow := func(limit time.Duration) (failure error) {
		deadline := time.Now().Add(limit)
		for _, conn := range streams {
			must(t, conn.SetReadDeadline(deadline))
			_, err := conn.Read(make([]byte, 1500))
			failure = cmp.Or(failure, err)
		}
		return failure
	}
	must(t, flow(patience))
	time.Sleep(3 * time.Second) // The joins are no longer repeated.
	hubProxy.signal(syscall.SIGKILL)
	hubProxy.wait()
	for _, conn := range streams {
		for err := error(nil); err == nil; _, err = conn.Read(make([]byte, 1500)) {
			must(t, conn.SetReadDeadline(time.Now().Add(300*time.Millisecond)))
		}
	}
	restarted := time.Now()
	hub.follow("--peers")
	must(t, flow(15*time.Second-time.Since(restarted)))
	t.Logf("the streams were back %v after the hub's start", time.Since(restarted))
}

// network describes all that --serve-local could change.
func (n node) network() (text string) {
	n.do(func() error {
		links, linkErr := netlink.LinkList()
		addresses, addressErr := netlink.AddrList(nil, netlink.FAMILY_ALL)
		routes, routeErr := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
		text = fmt.Sprint(len(links), addresses, routes)
		return cmp.Or(linkErr, addressErr, routeErr)
	})
	return text
}

func TestServeLocalFollowsTheVPNsAddressAndLeavesNothingBehind(t *testing.T) {
	needs(t, "ip")
	n := newNode(t)
	up := n.plugHost("up0", a, "fe80::a")
	n.plugHost("vpn0")
	n.addIPv4("vpn0", 1)
	n.do(func() error { return cmp.Or(lab.Configure("vpn0"), lab.Sysctl("default", "disable_ipv6", "0")) })
	before, listener := n.network(), up.receiver().join(asmGroup)
	sendsFrom := func() string {
		n.do(func() error {
			conn, err := net.DialUDP("udp", nil, udpAddr(asmGroup))
			if err == nil {
				_, err = conn.Write([]byte("with a hop limit of 1"))
				err = cmp.Or(err, conn.Close())
			}
			return err
		})
		must(t, listener.udp.SetReadDeadline(time.Now().Add(time.Second)))
		_, from, _ := listener.udp.ReadFromUDPAddrPort(make([]byte, 100)) // If it is lost, the next is sent.
		return from.Addr().String()
	}
	const flags = "--upstream up0 --peers 10.0.0.1 --allow 10.0.0.2 --serve-local=own0 --reflect " + asmGroup + " --reflect-upstream"
	p := n.proxy(flags)
	madeUp := sendsFrom()
	equal(t, madeUp+" is a unique local address", ip(madeUp).IsPrivate(), true)
	n.start(tapmld("proxy", "--upstream", "up0", "--serve-local=own0", "--control", shortDir(t)+"/s")).fails("own0 exists")

	n.ip("address add fd00::1/64 dev vpn0 nodad")
	await(t, "the source", "fd00::1", sendsFrom)
	equal(t, "the old source is left", strings.Contains(n.network(), madeUp), false)
	n.ip("link set own0 down", "link set own0 up")
	await(t, "the route is back", true, func() bool { return strings.Contains(n.network(), "fd00::1/128 ") })
	await(t, "the source", "fd00::1", sendsFrom)
	n.ip("route delete ff00::/8 dev own0 table local metric 128")
	await(t, "the source", "fd00::1", sendsFrom)
	n.ip("address delete fd00::1/64 dev vpn0")
	await(t, "the source", madeUp, sendsFrom)

	p.signal(syscall.SIGKILL)
	p.wait()
	await(t, "the network", before, n.network)
	p = n.proxy(flags)
	await(t, "the source after a restart", madeUp, sendsFrom)
	p.stop(syscall.SIGTERM)
	await(t, "the network", before, n.network)
}

func TestTwoSitesOnOneLANMakeNoStorm(t *testing.T) {
	const mdns = "ff02::fb"
	sw := newSwitch(t, 2)
	sw.addIPv4(lab.Bridge, 1)
	hub := sw.proxy("--peers 10.0.0.1 --allow 10.0.0.0/29 --reflect " + mdns)
	host, other := sw.addKernelHost("port1", a, "fe80::a"), sw.addKernelHost("port2", "fe80::b")
	r := other.receiver().join(asmGroup).join(mdns)
	var sites []*instance
	for i := range 3 {
		site := sw.addKernelHost(fmt.Sprint("site", i), fmt.Sprint("fe80::10", i))
		site.addIPv4("eth0", 2+i)
		sites = append(sites, site.proxy("--hub 10.0.0.1 --downstream eth0 --always-forward --reflect "+mdns))
		hub.awaitGrant(fmt.Sprint("10.0.0.", 2+i), asmGroup, "exclude")
		hub.awaitGrant(fmt.Sprint("10.0.0.", 2+i), mdns, "exclude")
	}
	s := host.sender(a)
	must(t, s.SetMulticastHopLimit(255))
	for _, to := range []string{asmGroup, mdns} {
		s.sendTo(t, to, lab.Port, "once")
		copies := 0
		for err := error(nil); err == nil && copies < 100; copies++ {
			must(t, r.udp.SetReadDeadline(time.Now().Add(time.Second)))
			_, err = r.udp.Read(make([]byte, 100))
		}
		equal(t, fmt.Sprintf("%d copies to %s are few", copies-1, to), copies > 1 && copies < 10, true)
	}
	looped := 0
	for _, p := range append(sites, hub) {
		for _, l := range p.proxyLinks() {
			looped += l.Counters["packets_dropped_looped"]
		}
	}
	equal(t, "the loop is counted", looped > 0, true)
}

func TestNothingIsForwardedByTheDefaultRouteUntilTheHubIsHeardThatWay(t *testing.T) {
	needs(t, "ip")
	n := newNode(t)
	router, lan := n.plugHost("wan"), n.plugHost("lan0", a, "fe80::a").sender(a)
	n.do(func() error { return lab.Configure("wan", b) })
	n.ip("address add 198.18.0.2/24 dev wan", "route add default via 198.18.0.1")
	router.ip("address add 198.18.0.1/24 dev eth0", "address add 10.0.0.1/32 dev lo")
	p := n.machine().proxy("--hub 10.0.0.1 --downstream lan0 --serve-local")
	lan.sendTo(t, asmGroup, lab.Port, "private")
	await(t, "drops", 1, func() int { return p.link("hub").Counters["packets_dropped_link_down"] })
	equal(t, "packets forwarded", p.link("hub").Counters["packets_forwarded"], 0)
	wantAll(t, p.shown(), "bring the VPN up", "programs send from fd")

	hub := router.proxy("--peers 10.0.0.1 --allow 198.18.0.2")
	await(t, "packets arrive", true, func() bool {
		lan.sendTo(t, asmGroup, lab.Port, "for the hub")
		return hub.link("198.18.0.2").Counters["packets_received"] > 0
	})
}
