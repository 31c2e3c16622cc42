package sandbox

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// The sandbox has no D-Bus.
const avahiSettings = "[server]\nhost-name=box\nenable-dbus=no\n"

func TestAvahiIsFoundFromOutsideOnEachLink(t *testing.T) {
	begin(t, "avahi-daemon")
	n, settings := newNetwork(t), built("avahi-daemon.conf")
	must(t, os.WriteFile(settings, []byte(avahiSettings), 0o644))
	n.newSandbox(nil, "avahi-daemon", "--file", settings).run()
	for _, l := range n.links() {
		l.awaitRecords("TO_EX ff02::fb")
		var listener, asker *net.UDPConn
		mdns := &net.UDPAddr{IP: net.ParseIP("ff02::fb"), Port: 5353}
		must(t, n.outside.Do(func() error {
			peer, err := net.InterfaceByName(l.peer)
			if err = cmp.Or(err, lab.Configure(l.peer, "fe80::1")); err != nil {
				return err
			}
			mdns.Zone = fmt.Sprint(peer.Index)
			if listener, err = net.ListenMulticastUDP("udp6", peer, mdns); err == nil {
				asker, err = net.ListenUDP("udp6", nil)
			}
			return err
		}))
		// A question from port 5353 is answered to the group, and any other to the asker (RFC 6762 §6.7).
		for _, conn := range []*net.UDPConn{listener, asker} {
			awaitAddress(t, conn, mdns, ip(l.global))
			must(t, conn.Close())
		}
	}
}

// awaitAddress asks for box.local until the answer is the given address.
func awaitAddress(t *testing.T, conn *net.UDPConn, mdns *net.UDPAddr, want netip.Addr) {
	t.Helper()
	name := dnsmessage.MustNewName("box.local.")
	question, err := (&dnsmessage.Message{Questions: []dnsmessage.Question{{Name: name, Type: dnsmessage.TypeAAAA, Class: dnsmessage.ClassINET}}}).Pack()
	must(t, err)
	data := make([]byte, 1500)
	for range patience / time.Second {
		_, err := conn.WriteToUDP(question, mdns)
		must(t, cmp.Or(err, conn.SetReadDeadline(time.Now().Add(time.Second))))
		for n, err := conn.Read(data); err == nil; n, err = conn.Read(data) {
			var m dnsmessage.Message
			must(t, m.Unpack(data[:n]))
			for _, answer := range m.Answers {
				if address, ok := answer.Body.(*dnsmessage.AAAAResource); ok && answer.Header.Name == name && address.AAAA == want.As16() {
					return
				}
			}
		}
	}
	t.Fatalf("nobody told %v that box.local is %v", conn.LocalAddr(), want)
}

const sampleRate = 8000

func TestFFmpegOnAMacvlanPlaysAChannelBeforeAndAfterACheckpoint(t *testing.T) {
	begin(t, "ffmpeg")
	n := newNetwork(t)
	must(t, n.outside.Do(func() error { return lab.Configure(n.eth0.peer, a) }))
	channel := fmt.Sprintf("udp://[%s]:%d", group, lab.Port)
	broadcast := func(hertz int) (stop func()) {
		cmd := exec.Command("ffmpeg", "-v", "error", "-re", "-f", "lavfi", "-i", fmt.Sprint("sine=", hertz), "-t", "120", "-f", "mpegts", channel+"?pkt_size=188")
		must(t, n.outside.Do(cmd.Start))
		stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() } // It may have been stopped.
		t.Cleanup(stop)
		return stop
	}
	s := n.newSandbox(nil, "ffmpeg", "-v", "quiet", "-nostdin", "-analyzeduration", "500000", "-i", channel+"?sources="+a,
		"-ar", fmt.Sprint(sampleRate), "-f", "s16le", "-flush_packets", "1", "-")

	stop, player := broadcast(440), s.run()
	n.eth0.awaitRecords("ALLOW " + group + " " + a)
	awaitTone(t, player, 440)
	image := s.checkpoint()
	must(t, player.wait())
	stop()

	player = s.restore(image)
	n.eth0.awaitRecords("ALLOW " + group + " " + a)
	broadcast(1000) // This tone cannot be in the image.
	awaitTone(t, player, 1000)
}

// awaitTone listens until a second of the player's sound has a frequency.
func awaitTone(t *testing.T, player *process, hertz int) {
	t.Helper()
	must(t, player.output.SetReadDeadline(time.Now().Add(2*patience)))
	for samples := make([]int16, sampleRate); ; {
		if err := binary.Read(player.lines, binary.LittleEndian, samples); err != nil {
			t.Fatalf("no tone of %d Hz: %v", hertz, err)
		}
		waves := 0
		for i := range samples[1:] {
			if samples[i] < 0 && samples[i+1] >= 0 {
				waves++
			}
		}
		if max(waves-hertz, hertz-waves) <= 2 {
			return
		}
	}
}
