package e2e

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

func wantAll(t *testing.T, got string, want ...string) {
	t.Helper()
	for _, phrase := range want {
		if !strings.Contains(got, phrase) {
			t.Errorf("no %q in:\n%s", phrase, got)
		}
	}
}

func TestOneInstanceNeedsNoControlFlag(t *testing.T) {
	n := newNode(t)
	dir := shortDir(t)
	// This keeps the test from seeing instances that the machine may have.
	n.hide("/run")
	command := func(args ...string) *process {
		cmd := tapmld(args...)
		cmd.Env = append(os.Environ(), "XDG_RUNTIME_DIR=", "TMPDIR="+dir)
		return n.start(cmd)
	}
	command("show").fails("found no running instance")
	first := command("run", "--tap", "tap0")
	first.awaitOutput(&first.stderr, "control=/run/tapmld/tap0.sock")
	n.do(func() error {
		info, err := os.Stat("/run/tapmld/tap0.sock")
		if err == nil && info.Mode().Perm() != 0o600 {
			return fmt.Errorf("the socket's mode is %v", info.Mode())
		}
		return err
	})

	equal(t, "listen's exit status", command("listen", "[FF3E::1234]", "--include", a).wait(), 0)
	show := command("show")
	show.wait()
	wantAll(t, strings.Join(strings.Fields(show.stdout.String()), " "), group+" include "+a, "default 0 0", "Querier: none heard")

	second := command("run", "--tap", "tap1")
	second.awaitOutput(&second.stderr, "msg=ready")
	command("show").fails("2 instances are running")
}

func TestWatchAndShowTellOfARejectedQuerier(t *testing.T) {
	n := newNode(t)
	in := n.run("--unsolicited-report-interval", "1ms")
	plain, script := in.client("watch"), in.client("watch", "--json")
	plain.awaitOutput(&plain.stderr, "watching")
	script.awaitOutput(&script.stderr, "watching")

	w, query := n.sniff("tap0"), lab.Query{From: ip("fe80::1")}.Frame()
	query[14+7] = 255
	w.send(query)
	in.call("listen", group, "--include", a)
	plain.awaitOutput(&plain.stdout, "ALLOW")
	wantAll(t, in.call("show"), "a Query from fe80::1", "reason hop_limit", "none heard", "dropped_hop_limit")
	wantAll(t, in.stderr.String(), "level=WARN", "reason=hop_limit")

	in.stop(syscall.SIGINT)
	equal(t, "the watchers' exit statuses", plain.wait()+script.wait(), 0)
	wantAll(t, plain.stdout.String(), "dropped (hop_limit) MLDv2 query fe80::1", "now wants "+group+" INCLUDE{"+a+"}", "sent MLDv2 report", "BLOCK{"+a+"}")

	var lines []string
	for decoder := json.NewDecoder(strings.NewReader(script.stdout.String())); decoder.More(); {
		var ev struct {
			Kind, Reason, Group, Mode string
			Message                   struct{ Records []struct{ Type string } }
		}
		must(t, decoder.Decode(&ev))
		lines = append(lines, fmt.Sprint(ev))
	}
	wantAll(t, strings.Join(lines, "\n"), "{dropped hop_limit   {[]}}", "{group  "+group+" include {[]}}", "{sent    {[{ALLOW}]}}")
}

func TestTwoInstancesTestANetworkByThemselves(t *testing.T) {
	sw := newSwitch(t, 2)
	sw.do(func() error { return cmp.Or(lab.AddTAP("tap1"), lab.AddPort("tap1")) })
	receiver := sw.run("--join", a+","+group, "--output", "-", "--querier")
	sender := sw.runCommand(tapmld("run", "--tap", "tap1", "--addr", a+"/64", "--join", group))
	await(t, "the bridge's entry", "include "+a, sw.learnt(group))

	equal(t, "send's output", sender.call("send", group, "--count", "3", "--interval", "1ms"), "sent 3 from "+a+" to ["+group+"]:5001\n")
	sender.call("send", group, "--count", "1", "--message", "large", "--size", "5000")
	await(t, "payloads", "tapmld 1\ntapmld 2\ntapmld 3\nlarge"+strings.Repeat("\x00", 4995), receiver.stdout.String)
	equal(t, "flows", fmt.Sprint(receiver.status().Flows), "[{"+group+" "+a+" 4 5027 true}]")
	equal(t, "the sender's own socket", sender.received("default")(), 0)
}

func TestAPlayerThatStallsOrQuitsCostsNoLeaves(t *testing.T) {
	n := newNode(t)
	for _, quits := range []bool{false, true} {
		player, output, err := os.Pipe()
		must(t, err)
		cmd := tapmld("run", "--tap", "tap0", "--addr", hostLocal+"/64", "--join", a+","+group, "--output", "-")
		cmd.Stdout = output
		in := n.runCommand(cmd)
		w, frame := n.sniff("tap0"), lab.Datagram(ip(a), ip(group), make([]byte, 1400))
		if quits {
			must(t, player.Close())
			// A process that another test is starting may hold the player's end for a moment.
			await(t, "the device has gone with the instance", true, func() bool {
				_, err := w.Write(frame)
				return err != nil
			})
			equal(t, "exit status", in.wait(), 0)
			equal(t, "a complaint", strings.Contains(in.stderr.String(), "incomplete"), false)
		} else {
			await(t, "the overflow is counted", true, func() bool {
				for range 400 {
					w.send(frame)
				}
				return in.status().Counters["datagrams_overflowed"] > 0
			})
			in.stop(syscall.SIGTERM)
			must(t, player.Close())
		}
		w.awaitItems(patience, blockA)
		must(t, output.Close())
	}
}

func TestCaptureMetricsAndLogs(t *testing.T) {
	n := newNode(t)
	dir := shortDir(t)
	in := n.run("--join", a+","+group, "--pcap", dir+"/pcap", "--output", dir+"/out", "--metrics", "9100", "--log-format", "json", "--querier")
	in.call("listen", asmGroup, "--socket", `odd "name" \`)
	n.sniff("tap0").send(lab.Datagram(ip(a), ip(group), []byte("payload")))
	await(t, "received", 1, in.received("default"))

	wantAll(t, n.metrics(), `tapmld_socket_received_total{socket="default"} 1`, `{socket="odd \"name\" \\"} 0`,
		`tapmld_dropped_total{reason="hop_limit"} 0`, "tapmld_router_querier 1", "# TYPE tapmld_reports_sent_total counter")
	if _, err := n.dial(context.Background(), "tcp", "127.0.0.2:9100"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("metrics are open beyond the one address: %v", err)
	}
	in.stop(syscall.SIGTERM)

	for _, line := range strings.Split(strings.TrimSpace(in.stderr.String()), "\n") {
		equal(t, "valid JSON in "+line, json.Valid([]byte(line)), true)
	}
	out, err := os.ReadFile(dir + "/out")
	must(t, err)
	equal(t, "output", string(out), "payload")
	wantAll(t, strings.Join(readCapture(t, dir+"/pcap"), "\n"), allowA, "Query ::", "payload", blockA)
}

func (n node) dial(_ context.Context, network, address string) (conn net.Conn, err error) {
	err = n.Do(func() error {
		conn, err = net.Dial(network, address)
		return err
	})
	return conn, err
}

// metrics returns what an instance with --metrics 9100 serves.
func (n node) metrics() string {
	n.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: n.dial, DisableKeepAlives: true}}
	response, err := client.Get("http://127.0.0.1:9100/metrics")
	must(n.T, err)
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	must(n.T, err)
	return string(metrics)
}

// readCapture returns a capture's MLD items and UDP payloads.
func readCapture(t *testing.T, path string) (items []string) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	reader, err := pcapgo.NewReader(bytes.NewReader(data))
	must(t, err)
	for packet := range gopacket.NewPacketSource(reader, reader.LinkType()).Packets() {
		if m, ok := lab.Decode(packet); ok {
			items = append(items, m.Items...)
		} else if udp := packet.Layer(layers.LayerTypeUDP); udp != nil {
			items = append(items, string(udp.LayerPayload()))
		}
	}
	return items
}

func TestAReloadSendsOnlyTheDifference(t *testing.T) {
	n := newNode(t)
	path := shortDir(t) + "/joins"
	save := func(text string) { must(t, os.WriteFile(path, []byte(text), 0o600)) }
	save("# channels\r\n" + a + "," + group + "\r\nff05::1+2\r\n")
	in := n.run("--join-file", path, "--join", "ff05::1", "--max-groups", "4")
	w := n.sniff("tap0")
	time.Sleep(2 * time.Second)
	w.Take()

	for i, bad := range [][2]string{{"ff05::9\n239.1.1.1\n", "joins:2: group 239.1.1.1"}, {"ff05::9+9\n", "at most 4 groups"}} {
		save(bad[0])
		in.signal(syscall.SIGHUP)
		await(t, "failed reloads", i+1, func() int { return strings.Count(in.stderr.String(), "nothing has changed") })
		wantAll(t, in.stderr.String(), bad[1])
	}

	save(a + "," + group + "\n" + b + "," + group + "\n" + asmGroup)
	in.signal(syscall.SIGHUP)
	want := slices.Repeat([]string{"ALLOW " + group + " " + b, "TO_EX " + asmGroup, "TO_IN ff05::2"}, 2)
	equal(t, "records on the wire", len(w.awaitItems(patience, want...)), len(want))
}

func TestManyGroupsAndDatagramsLogNoMoreThanOne(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", "ff05::1:0+100000")
	w := n.sniff("tap0")
	for _, g := range []string{"ff05::1:0", "ff05::2:869f", "ff05::2:86a0"} { // The first, the last, and one too far.
		w.send(lab.Datagram(ip(a), ip(g), nil))
	}
	await(t, "flows", 3, func() int { return len(in.status().Flows) })
	equal(t, "received", in.received("default")(), 2)
	in.stop(syscall.SIGINT)
	equal(t, "log lines", strings.Count(in.stderr.String(), "\n"), 1)
}
