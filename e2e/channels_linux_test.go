package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// needs skips a test that lacks a program, and in CI fails it.
func needs(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			require(t, fmt.Errorf("%s is not installed", program))
		}
	}
}

// withOnly returns a tapmld that has one capability, named as setpriv does.
func withOnly(t *testing.T, capability string, args ...string) *exec.Cmd {
	needs(t, "setpriv")
	return exec.Command("setpriv", append([]string{"--inh-caps=-all", "--bounding-set=-all,+" + capability, os.Getenv(binaryVariable)}, args...)...)
}

// fromAnyAddress lets a socket send from an address that its host does not have.
func fromAnyAddress(fd int) error {
	return unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_FREEBIND, 1)
}

func (s kernelSocket) sendTo(t *testing.T, group string, port int, payload string) {
	t.Helper()
	_, err := s.udp.WriteTo([]byte(payload), &net.UDPAddr{IP: ip(group).AsSlice(), Port: port})
	must(t, err)
}

func inRTP(sequence byte, payload string) string {
	return string([]byte{0x80, 33, 0, sequence, 11: 7}) + payload
}

func save(t *testing.T, path, content string) string {
	t.Helper()
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func contents(path string) string {
	data, _ := os.ReadFile(path) // A missing file is empty.
	return string(data)
}

// shown is the output of show, with single spaces for all white space.
func (in *instance) shown(args ...string) string {
	in.Helper()
	return strings.Join(strings.Fields(in.call(append([]string{"show"}, args...)...)), " ")
}

func (in *instance) awaitShown(want string) {
	in.Helper()
	await(in.T, "show says", want, func() string {
		if got := in.shown(); !strings.Contains(got, want) {
			return got
		}
		return want
	})
}

func TestFFprobeReadsEveryFrameThatFFmpegSent(t *testing.T) {
	needs(t, "ffmpeg", "ffprobe")
	n := newNode(t)
	peer, dir := n.cable(), shortDir(t)
	plain, rtp := "udp://[ff3e::1]:5000", "rtp://[ff3e::2]:5004"
	playlist := save(t, dir+"/tv.m3u", "#EXTM3U\r\n#EXTINF:-1,Plain\r\n"+plain+"?sources="+a+"\r\n#EXTINF:-1,RTP\r\nrtp://["+a+"]@[ff3e::2]:5004\r\n")
	recorder := n.runCommand(withOnly(t, "net_raw", "run", "--interface", "eth0", "--join-file", playlist, "--output-dir", dir+"/tv"))
	player := n.runCommand(withOnly(t, "net_raw", "run", "--interface", "eth0", "--addr", "fe80::7/64", "--join", "rtp://["+a+"]@[ff3e::2]:5004", "--output", "-"))

	// ffmpeg keeps back the last RTP packet if that is not full, so a tone outlasts the picture.
	const frames = "50"
	for url, format := range map[string]string{plain: "mpegts", rtp: "rtp_mpegts"} {
		sender := peer.start(exec.Command("ffmpeg", "-v", "error", "-nostdin", "-re", "-f", "lavfi", "-i", "testsrc=size=160x120:rate=25:duration=2",
			"-f", "lavfi", "-i", "sine=duration=3", "-c:v", "mpeg2video", "-c:a", "mp2", "-f", format, url+"?pkt_size=1328"))
		equal(t, "ffmpeg's exit status", sender.wait(), 0)
	}
	for _, in := range []*instance{recorder, player} {
		await(t, "datagrams still to be read", 0, func() int {
			var s struct {
				Sockets []struct{ Received int }
				Flows   []struct {
					Packets int
					Sockets []string
				}
			}
			must(t, json.Unmarshal([]byte(in.call("show", "--json")), &s))
			waiting := -s.Sockets[0].Received
			for _, f := range s.Flows {
				if len(f.Sockets) > 0 {
					waiting += f.Packets
				}
			}
			return waiting
		})
		wantAll(t, in.shown(), "0 lost, 0 out of order yes", "RTCP")
		in.stop(syscall.SIGINT)
	}
	for _, path := range []string{dir + "/tv/ff3e--1_5000", dir + "/tv/ff3e--2_5004", save(t, dir+"/played", player.stdout.String())} {
		probe := n.start(exec.Command("ffprobe", "-v", "error", "-select_streams", "v", "-count_frames", "-show_entries", "stream=nb_read_frames", "-of", "default=nk=1:nw=1", path))
		probe.wait()
		count, _, _ := strings.Cut(probe.stdout.String(), "\n")
		equal(t, "frames, errors and stray bytes in "+path, fmt.Sprint(count, probe.stderr.String(), " ", len(contents(path))%188), frames+" 0")
	}
}

func TestEachChannelHasItsOwnPortAndFile(t *testing.T) {
	n := newNode(t)
	peer, dir := n.cable(), shortDir(t)
	fromA, fromB := peer.kernelSocket(a, 0), peer.kernelSocket(b, 0, fromAnyAddress)
	cmd := tapmld("run", "--interface", "eth0", "--port", "06000", "--port", "6001", "--join", "(*,ff05::1)", "--output-dir", dir+"/out", "--output", dir+"/all",
		"--join-file", "-", "--join-file", save(t, dir+"/list.csv", "Channels;;\nName;Source;Group;Port\n\"News; live\";"+a+";ff3e::2;7000\n"))
	cmd.Stdin = strings.NewReader("udp://[ff05::3]:7000?block=" + a + "\nff05::9\n")
	in := n.runCommand(cmd)
	in.call("listen", "rtp://["+a+"]@[ff3e::2]:7001")

	ts := "G" + strings.Repeat("-", 187)
	fromB.sendTo(t, "ff3e::2", 7000, "unwanted source")
	fromA.sendTo(t, "ff05::3", 7000, "blocked source")
	fromA.sendTo(t, "ff05::1", 7000, "another channel's port")
	fromA.sendTo(t, "ff05::1", 6000, "one")
	fromB.sendTo(t, "ff05::1", 6001, "two")
	fromA.sendTo(t, "ff3e::2", 7000, inRTP(1, "kept"))
	fromB.sendTo(t, "ff05::3", 7000, "three")
	for _, payload := range []string{inRTP(1, "a"), inRTP(2, "b"), inRTP(5, "e"), inRTP(3, "c"), "\xa0" + inRTP(6, "f\x00\x02")[1:], "not RTP", ts} {
		fromA.sendTo(t, "ff3e::2", 7001, payload)
	}
	await(t, "received", 11, in.received("default"))
	wantAll(t, in.shown(), "ff05::1 any source 6000 6001", "ff05::3 all but "+a+" 7000", "1 lost, 1 out of order yes", "no socket has this port", "were not RTP")
	in.stop(syscall.SIGTERM)

	want := map[string]string{"ff05--1_6000": "one", "ff05--1_6001": "two", "ff3e--2_7000": inRTP(1, "kept"), "ff05--3_7000": "three", "ff3e--2_7001": "abecf" + ts}
	paths, err := filepath.Glob(dir + "/out/*")
	must(t, err)
	got, size := map[string]string{}, 0
	for _, path := range paths {
		got[filepath.Base(path)], size = contents(path), size+len(contents(path))
	}
	if !maps.Equal(got, want) || len(contents(dir+"/all")) != size {
		t.Errorf("the files hold %q, and --output %q", got, contents(dir+"/all"))
	}
}

func TestListenLeaveAndSendTakeChannels(t *testing.T) {
	sw := newSwitch(t, 2)
	receiver := sw.run("--output", "-")
	sender := sw.runCommand(tapmld("run", "--tap", "tap1", "--bridge", lab.Bridge, "--addr", a+"/64", "--addr", b+"/64"))
	url := "rtp://[" + group + "]:5004?sources=" + a + "," + b
	receiver.call("listen", url)
	await(t, "the bridge's entry", "include "+a+" "+b, sw.learnt(group))
	equal(t, "send's output", sender.call("send", "rtp://["+b+"]@["+group+"]:5004", "--count", "2", "--interval", "0"), "sent 2 from "+b+" to ["+group+"]:5004\n")
	await(t, "payloads", "tapmld 1\ntapmld 2\n", receiver.stdout.String)
	sender.client("send", c+"@"+group).fails("not an address of the instance")

	filter := func(group string) string { return receiver.status().Groups.filter(group) }
	receiver.call("leave", "["+group+"]:5001")
	receiver.call("leave", a+"@"+group)
	equal(t, "after leaving another port, and one source", filter(group), "include "+b)
	receiver.call("leave", group)
	equal(t, "after leaving the group", filter(group), "")

	receiver.call("listen", "ff02::fb%tap0+2")
	equal(t, "the second group of a range", filter("ff02::fc"), "exclude")
	receiver.client("leave", "ff02::fb%tap1").fails("is not this link, tap0")
	equal(t, "lines for a range on two ports", strings.Count(sender.call("send", "ff02::fb%tap1+2", "--port", "1", "--port", "2", "--count", "1"), "\n"), 4)
}

func TestAnAnySourceJoinInTheSSMRangeDrawsAWarning(t *testing.T) {
	in := newNode(t).run("--join", "ff3e::1:0+100", "--join", a+","+group, "--join", asmGroup)
	in.awaitOutput(&in.stderr, "msg=ready")
	wantAll(t, in.stderr.String(), "level=WARN", "ff3e::1:0 is in the SSM range", "groups=100\n")
	for channel, warns := range map[string]bool{"@ff3e::5": true, a + "@ff3e::5": false, "ff05::5": false} {
		client := in.client("listen", channel)
		equal(t, "exit status", client.wait(), 0)
		equal(t, "a warning for "+channel, strings.Contains(client.stderr.String(), "SSM range"), warns)
	}
}

func TestShowTellsWhyAChannelIsSilent(t *testing.T) {
	n := newNode(t)
	in := n.run("--join", a+"@["+group+"]:5004")
	wantAll(t, in.shown(), "tap0 (up, in no bridge)", "Likeliest cause: tap0 is in no bridge")
	n.setUp("tap0", false)
	in.awaitShown("Likeliest cause: tap0 is down")
	in.awaitOutput(&in.stderr, "ip link set tap0 up")
	n.setUp("tap0", true)
	in.awaitOutput(&in.stderr, "a problem has ended")

	w, frame := n.sniff("tap0"), lab.Datagram(ip(a), ip(group), nil)
	w.send(withVLANTag(frame, 7))
	in.awaitShown("1 tagged frames were dropped, the last of VLAN 7")
	w.send(lab.Datagram(ip(b), ip(group), nil))
	in.awaitShown("Likeliest cause: the stream arrives from " + b)
	w.send(frame)
	in.awaitShown("arrives for port 5001, and no socket has that port. Fix: join it as 'udp://[" + a + "]@[" + group + "]:5001'")

	in.call("leave", group)
	in.call("listen", "udp://["+a+"]@["+group+"]:5001")
	await(t, "show is content", true, func() bool {
		w.send(frame)
		return strings.HasSuffix(in.shown(), "Every joined channel is arriving.")
	})
	in.call("listen", "ff05::1:0+100")
	equal(t, "own groups, and the last one, without and with --all", fmt.Sprint(
		strings.Contains(in.shown(), solicited), strings.Contains(in.shown(), "ff05::1:63"),
		strings.Contains(in.shown("--all"), solicited), strings.Contains(in.shown("--all"), "ff05::1:63")), "false false true true")
	equal(t, "groups in the JSON", len(in.status().Groups) >= 102, true)
	equal(t, "another group in show GROUP", strings.Contains(in.shown("ff05::1:63"), group), false)
}

func TestFFmpegsOwnSDPIsAJoinFile(t *testing.T) {
	needs(t, "ffmpeg")
	n := newNode(t)
	peer, dir := n.cable(), shortDir(t)
	send := func() string {
		sender := peer.start(exec.Command("ffmpeg", "-v", "error", "-nostdin", "-f", "lavfi", "-i", "sine=duration=0.2:sample_rate=8000",
			"-c:a", "pcm_mulaw", "-f", "rtp", "rtp://[ff3e::2]:5004"))
		equal(t, "ffmpeg's exit status", sender.wait(), 0)
		return sender.stdout.String()
	}
	sdp := save(t, dir+"/tone.sdp", send()+"a=source-filter: incl IN IP6 ff3e::2 "+a+"\r\nm=audio 5006 RTP/AVP 0\r\nc=IN IP4 239.1.1.1/16\r\n")
	n.start(tapmld("run", "--interface", "eth0", "--join-file", sdp)).fails("--skip-unusable")

	in := n.runCommand(tapmld("run", "--interface", "eth0", "--join-file", sdp, "--skip-unusable", "--output", "-"))
	in.awaitOutput(&in.stderr, "is skipped (1 in all)")
	equal(t, "the filter", in.status().Groups.filter("ff3e::2"), "include "+a)
	send()
	await(t, "the samples, with no RTP header", 1600, func() int { return len(in.stdout.String()) })
}
