package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// config is the path of a file for --config.
type config string

func newConfig(t *testing.T, lines string) config {
	c := config(t.TempDir() + "/conf")
	c.write(t, lines)
	return c
}

// write takes lines that are divided by spaces.
func (c config) write(t *testing.T, lines string) {
	t.Helper()
	must(t, os.WriteFile(string(c), []byte(strings.Join(strings.Fields(lines), "\r\n")), 0o600))
}

// hangUp sends SIGHUP, and returns what is logged up to the outcome of the reload.
func (in *instance) hangUp() (log string) {
	in.Helper()
	before := len(in.stderr.String())
	in.signal(syscall.SIGHUP)
	await(in.T, "the reload has an outcome", true, func() bool {
		log = in.stderr.String()[before:]
		return strings.Contains(log, "msg=reloaded") || strings.Contains(log, "the reload failed")
	})
	return log
}

func (in *instance) reload(c config, lines, want string) {
	in.Helper()
	c.write(in.T, lines)
	wantAll(in.T, in.hangUp(), want)
}

func (in *instance) linkNames() string {
	in.Helper()
	var names []string
	for _, l := range in.proxyLinks() {
		names = append(names, l.Name)
	}
	return strings.Join(names, " ")
}

// countUp sends lines that count up, until the result is called. That returns them all.
// After each few it calls check with them, if there is one.
func countUp(t *testing.T, from kernelSocket, check func(line string) error) (stop func() string) {
	const most, burst = 100_000, 4
	var all strings.Builder
	stopping, done := make(chan struct{}), make(chan error, 1)
	to := &net.UDPAddr{IP: ip(group).AsSlice(), Port: lab.Port}
	send := func(first int) (err error) {
		for n := first; n < first+burst && err == nil; n++ {
			fmt.Fprintln(&all, n)
			_, err = from.udp.WriteTo([]byte(strconv.Itoa(n)+"\n"), to)
		}
		for n := first; n < first+burst && err == nil && check != nil; n++ {
			err = check(strconv.Itoa(n) + "\n")
		}
		return err
	}
	go func() {
		defer close(done)
		for n := 0; n < most; n += burst {
			if err := send(n); err != nil {
				done <- err
				return
			}
			select {
			case <-stopping:
				return
			case <-time.After(time.Millisecond):
			}
		}
		done <- errors.New("the stream ran out before the test did")
	}()
	stop = sync.OnceValue(func() string {
		close(stopping)
		if err := <-done; err != nil {
			t.Error(err)
		}
		return all.String()
	})
	t.Cleanup(func() { stop() })
	return stop
}

func (r receiver) next(want string) error {
	buffer := make([]byte, 32)
	if err := r.udp.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if size, err := r.udp.Read(buffer); err != nil || string(buffer[:size]) != want {
		return fmt.Errorf("the next datagram is %q (%v), want %q", buffer[:size], err, want) //nolint:errorlint // It may be nil.
	}
	return nil
}

func TestReloadsCostAStreamThatTheyDoNotConcernNoPacket(t *testing.T) {
	const base = "upstream=up0 downstream=x0 peers=127.0.0.1 allow=127.0.0.0/30 "
	n, c := newNode(t), newConfig(t, base)
	source, x := n.plugHost("up0", a, "fe80::a").sender(a), n.plugHost("x0", "fe80::11").receiver().join(group, a)
	n.plugHost("y0", "fe80::12").receiver().join(group, a, b)
	p := n.proxy("--config " + string(c))
	peer := n.runCommand(unprivileged("run --hub 127.0.0.1 --skip-dad --output - --join " + a + "@" + group))
	p.awaitGrant("x0", group, "include "+a)
	p.awaitGrant("127.0.0.2", group, "include "+a)

	stop := countUp(t, source, x.next)
	for range 5 {
		for _, lines := range []string{
			"downstream=y0 fast-leave always-forward",
			"downstream=y0 deny-channel=y0=" + group + " allow-channel=ff3e::/96 max-groups=1",
			"downstream=tap1 addr=tap1=fe80::7/64 static=" + a + "@" + group + " min-scope=global",
			"reflect=ff02::fb static=ff02::fb ssm-map=" + b + "@ff3e::/96 allow=127.0.0.9 max-peers=9 no-search",
			"allow-channel=up0=" + a + "@" + group + " deny-channel=" + b + "@" + group,
			"",
		} {
			p.reload(c, base+lines, "msg=reloaded")
		}
		p.reload(c, base+"static=bad", "the reload failed")
		p.reload(c, base+"downstream=y0 downstream=tap1 bridge=tap1=absent", "the reload failed")
	}
	sent := stop()
	t.Logf("%d datagrams", strings.Count(sent, "\n"))
	await(t, "bytes at the peer", len(sent), func() int { return len(peer.stdout.String()) })
	equal(t, "the peer got them in order", peer.stdout.String() == sent, true)
	p.stop(syscall.SIGTERM)
}

func TestAReloadChangesLinksPolicyAndPeers(t *testing.T) {
	const hub = " peers=127.0.0.1 allow=127.0.0.2 "
	n, c := newNode(t), newConfig(t, "upstream=up0 downstream=x0"+hub)
	up, other := n.plugHost("up0", a, "fe80::a"), n.plugHost("up1", a, "fe80::a")
	x, y := n.plugHost("x0", "fe80::11").receiver().join(group, a), n.plugHost("y0", "fe80::12").receiver().join(group, a, b)
	p := n.proxy("--config " + string(c))
	p.awaitGrant("x0", group, "include "+a)

	p.reload(c, "upstream=up0 downstream=x0 downstream=y0 downstream=z0 wait=z0 deny-channel=x0="+group+" reflect=ff02::fb static=ff02::fb"+hub, "added=\"[y0 z0]\"")
	p.awaitGrant("x0", group, "include denied")
	p.awaitGrant("y0", group, "include "+a+" "+b)
	p.awaitGrant("127.0.0.2", "ff02::fb", "exclude")
	p.awaitShown("there is no device z0")
	up.sender(a).sendTo(t, group, lab.Port, "to y")
	y.gets("to y")

	// A device that is yet to come gets the policy of the last reload.
	p.reload(c, "upstream=up0 downstream=x0 downstream=z0 static=z0="+asmGroup+hub, "removed=[y0]")
	n.plugHost("z0", "fe80::13")
	p.awaitGrant("z0", asmGroup, "exclude")
	equal(t, "asked upstream", p.status().Groups.filter(group), "include "+a)

	left := up.sniff("eth0")
	p.reload(c, "upstream=up1 downstream=x0 downstream=w0 wait peers=127.0.0.1 allow=127.0.0.3", "msg=reloaded")
	left.awaitReport("BLOCK " + group + " " + a)
	p.reload(c, "upstream=up1 downstream=x0 peers=127.0.0.1 allow=127.0.0.3", "removed=[w0]")
	equal(t, "links", p.linkNames(), "up1 x0 127.0.0.3")
	equal(t, "a removed link is told of", strings.Contains(p.shown(), "w0"), false)
	wantAll(t, p.shown(), "for 127.0.0.3")
	other.sender(a).sendTo(t, group, lab.Port, "from up1")
	x.gets("from up1")
	p.stop(syscall.SIGTERM)
}

func TestAReloadThatFailsChangesNothing(t *testing.T) {
	const base = "upstream=up0 downstream=x0 "
	n, c := newNode(t), newConfig(t, base)
	source, x := n.plugHost("up0", a, "fe80::a").sender(a), n.plugHost("x0", "fe80::11").receiver().join(group, a)
	n.plugHost("y0", "fe80::12")
	p := n.runCommand(tapmld("proxy", "--config", string(c)))
	p.awaitGrant("x0", group, "include "+a)
	for lines, want := range map[string]string{
		"nonsense":          "conf:4: there is no flag",
		"query-interval=30": "conf:4: a change of --query-interval needs a restart",
		"downstream=tap1 downstream=tap2 bridge=tap2=absent": "absent",
		"downstream=tap1 downstream=y0 addr=y0=fe80::12/64":  "choose another with --addr",
	} {
		p.reload(c, base+"deny-channel="+group+" "+lines, want)
		equal(t, "links", p.linkNames(), "up0 x0")
		equal(t, "a TAP device is left", n.hasLink("tap1"), false)
		source.sendTo(t, group, lab.Port, "as before")
		x.gets("as before")
	}
	p.reload(c, base+"downstream=y0", "added=[y0]")
}

func TestAReloadOfRunChangesItsJoinsAndNothingElse(t *testing.T) {
	n, c, list := newNode(t), newConfig(t, "join="+asmGroup), newConfig(t, b+"@"+group)
	in := n.run("--config", string(c), "--join", a+"@"+group)
	joined := func() string {
		groups := in.status().Groups
		return groups.filter(group) + ", " + groups.filter(asmGroup)
	}
	in.reload(c, "join-file="+string(list), "left=1 changed=1")
	for lines, want := range map[string]string{
		"port=9":              "conf:2: a change of --port needs a restart",
		"join=bad":            "conf:2: --join",
		"join-file=absent":    "absent",
		"join-file=/dev/null": "needs a restart",
	} {
		in.reload(c, "join="+asmGroup+" "+lines, want)
		equal(t, "the filters", joined(), "include "+a+" "+b+", ")
	}
	in.reload(c, "join="+asmGroup, "joined=1")
	equal(t, "the filters", joined(), "include "+a+", exclude")
}

// rotate renames the files and sends SIGHUP, each time that all of them have grown. It
// returns the endings of their names, in order.
func (in *instance) rotate(paths ...string) (endings []string) {
	in.Helper()
	for round := range 10 {
		endings = append(endings, fmt.Sprint(".", round))
		for _, path := range paths {
			await(in.T, path+" has grown", true, func() bool { return len(contents(path)) > 100 })
			must(in.T, os.Rename(path, path+endings[round]))
		}
		in.hangUp()
	}
	in.hangUp() // With nothing renamed, it must empty nothing.
	return append(endings, "")
}

func pcapPayloads(t *testing.T, path string) (payloads string) {
	reader, err := pcapgo.NewReader(strings.NewReader(contents(path)))
	must(t, err)
	for {
		data, _, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return payloads
		}
		must(t, err)
		if udp, ok := gopacket.NewPacket(data, layers.LayerTypeIPv6, gopacket.Default).Layer(layers.LayerTypeUDP).(*layers.UDP); ok {
			payloads += string(udp.Payload)
		}
	}
}

func TestRecordingsAreRotatedWithNoDatagramLostOrSplit(t *testing.T) {
	n, dir := newNode(t), t.TempDir()
	source := n.plugHost("up0", a, "fe80::a").sender(a)
	output, channel, capture := dir+"/output", fmt.Sprint(dir, "/all/ff3e--1234_", lab.Port), dir+"/capture"
	in := n.runCommand(tapmld("run", "--interface", "up0", "--skip-dad", "--config", string(newConfig(t, "join="+a+"@"+group)),
		"--output", output, "--output-dir", dir+"/all", "--pcap", capture))
	stop := countUp(t, source, nil)
	endings := in.rotate(output, channel, capture)
	sent := stop()
	await(t, "datagrams received", strings.Count(sent, "\n"), in.received("default"))
	in.stop(syscall.SIGTERM)
	for path, read := range map[string]func(string) string{output: contents, channel: contents, capture: func(path string) string { return pcapPayloads(t, path) }} {
		all := ""
		for _, ending := range endings {
			all += read(path + ending)
			equal(t, path+ending+" ends within a datagram", all != "" && !strings.HasSuffix(all, "\n"), false)
		}
		equal(t, "the parts of "+path+" are the stream", all == sent, true)
	}
}

func TestEachPartOfAProxysRotatedCaptureNamesItsLinks(t *testing.T) {
	capture := t.TempDir() + "/capture"
	p := newNode(t).newTrio("--config " + string(newConfig(t, "pcap="+capture)))
	x := p.x.receiver().join(group, a)
	p.awaitGrant("x0", group, "include "+a)
	stop := countUp(t, p.up.sender(a), x.next)
	endings := p.rotate(capture)
	sent := stop()
	p.stop(syscall.SIGTERM)
	byLink := map[string]string{}
	for _, ending := range endings {
		for _, datagram := range capturedDatagrams(t, capture+ending) {
			words := strings.SplitN(datagram, " ", 3)
			byLink[words[0]+" "+words[1]] += words[2]
		}
	}
	equal(t, "both links have the stream", byLink["up0 8"] == sent && byLink["x0 7"] == sent, true)
}
