package tapdev_test

import (
	"bytes"
	"errors"
	"net"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/tapdev"
)

// These tests use a socket pair as the link. Those on real devices are in the
// e2e module, which makes namespaces for them.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const ours, other = "\x02\x00\x00\x00\x00\x05", "\x02\x00\x00\x00\x00\x06"

func socketPair(t *testing.T, kind int) (near, far *os.File) {
	t.Helper()
	fds, err := unix.Socketpair(unix.AF_UNIX, kind|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	near, far = os.NewFile(uintptr(fds[0]), "near"), os.NewFile(uintptr(fds[1]), "far")
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

// inbox gets the payloads that a device delivers.
type inbox chan string

func (in inbox) DeliverNetworkPacket(_ tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	in <- string(pkt.Data().AsRange().ToSlice())
}

func (inbox) DeliverLinkPacket(tcpip.NetworkProtocolNumber, *stack.PacketBuffer) {}

func newDevice(t *testing.T, kind int) (*tapdev.Device, inbox, *os.File) {
	t.Helper()
	near, far := socketPair(t, kind)
	device, err := tapdev.FromFile(near, tapdev.Options{MAC: net.HardwareAddr(ours)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(device.Close)
	in := make(inbox, 10)
	device.Attach(in)
	return device, in, far
}

func write(device *tapdev.Device, payload string) tcpip.Error {
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{ReserveHeaderBytes: int(device.MaxHeaderLength()), Payload: buffer.MakeWithData([]byte(payload))})
	pkt.NetworkProtocolNumber, pkt.EgressRoute.RemoteLinkAddress = 0x86dd, other
	device.AddHeader(pkt)
	var list stack.PacketBufferList
	list.PushBack(pkt)
	defer list.DecRef()
	_, err := device.WritePackets(list)
	return err
}

func TestOnlyOurFramesAreDeliveredAndNoneStopsTheReader(t *testing.T) {
	_, in, far := newDevice(t, unix.SOCK_DGRAM)
	jumbo := strings.Repeat("j", 9000)
	for _, frame := range []string{
		other + other + "\x86\xddflooded", "runt", "", ours + other + "\x86\xddunicast",
		"\x33\x33\x00\x00\x00\x01" + other + "\x86\xdd" + jumbo, "\xff\xff\xff\xff\xff\xff" + other + "\x08\x06",
	} {
		if _, err := far.WriteString(frame); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []string{"unicast", jumbo, ""} {
		if got := <-in; got != want {
			t.Errorf("delivered %.20q, want %.20q", got, want)
		}
	}
}

func TestDropsAreCountedByReason(t *testing.T) {
	device, in, far := newDevice(t, unix.SOCK_SEQPACKET)
	const toAll = "\x33\x33\x00\x00\x00\x01"
	probe := strings.Repeat("\x00", 6) + "\x3a" + strings.Repeat("\x00", 33) + "\x87"
	for _, frame := range []string{
		"runt", toAll + other + "\x81\x00\x00", strings.Repeat("long", 20000),
		toAll + other + "\x81\x00\xa0\x07\x86\xddVLAN 7", toAll + other + "\x88\xa8\x00\x00\x81\x00\x00\x09\x86\xddVLAN 9",
		toAll + ours + "\x86\xddour own", toAll + ours + "\x86\xdd" + probe, ours + other + "\x81\x00\xa0\x00\x86\xddpriority",
	} {
		if _, err := far.WriteString(frame); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []string{probe, "priority"} {
		if got := <-in; got != want {
			t.Errorf("delivered %q, want %q", got, want)
		}
	}
	if got, want := device.Counters(), (tapdev.Counters{Malformed: 3, OtherVLAN: 2, LastVLAN: 9, Looped: 1}); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
	if device.State().Known || device.SharesMAC() {
		t.Errorf("a descriptor has the state %+v, or shares its MAC", device.State())
	}
}

func TestFramesAreWrittenWithTheirHeader(t *testing.T) {
	device, _, far := newDevice(t, unix.SOCK_SEQPACKET)
	if err := write(device, "payload"); err != nil {
		t.Fatal(err)
	}
	frame := make([]byte, 100)
	n, err := far.Read(frame)
	if want := other + ours + "\x86\xddpayload"; err != nil || !bytes.Equal(frame[:n], []byte(want)) {
		t.Errorf("wrote %q (%v), want %q", frame[:n], err, want)
	}
}

func TestAPeerThatHangsUpIsReported(t *testing.T) {
	device, _, far := newDevice(t, unix.SOCK_SEQPACKET)
	if err := errors.Join(device.Err(), far.Close()); err != nil {
		t.Fatal(err)
	}
	<-device.Done()
	if !errors.Is(device.Err(), tapdev.ErrGone) {
		t.Errorf("Err is %v", device.Err())
	}
}

func TestBadNamesAndFilesAreRefused(t *testing.T) {
	for _, name := range []string{"", "sixteen-bytes-xx", "a/b", "a b", "tap%d", "..", "a:1", "a\x00b"} {
		if _, err := tapdev.Open(name, tapdev.Options{}); !errors.Is(err, tapdev.ErrBadName) {
			t.Errorf("name %q: error %v", name, err)
		}
	}

	stream, _ := socketPair(t, unix.SOCK_STREAM)
	null, err := os.Open(os.DevNull)
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range []*os.File{stream, null} {
		if _, err := tapdev.FromFile(f, tapdev.Options{}); !errors.Is(err, tapdev.ErrNotTAP) || f.Close() != nil {
			t.Errorf("%s: error %v, or the file was closed", f.Name(), err)
		}
	}

	near, _ := socketPair(t, unix.SOCK_SEQPACKET)
	for want, options := range map[string]tapdev.Options{"MAC": {MAC: net.HardwareAddr{1, 0, 0, 0, 0, 1}}, "MTU": {MTU: 576}, "bridge": {Bridge: "br0"}} {
		if _, err := tapdev.FromFile(near, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("a bad %s: error %v", want, err)
		}
	}
}
