package tapdev_test

import (
	"fmt"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/tapdev"
)

// gateway is an inbox that also gets what each packet's Owner answers.
type gateway struct{ inbox }

func (g gateway) DeliverNetworkPacket(_ tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	burst, _ := pkt.Owner.(interface {
		AtEnd(f func()) bool
		Linger(time.Duration) bool
	})
	payload := string(pkt.Data().AsRange().ToSlice())
	g.inbox <- fmt.Sprint(payload, burst.AtEnd(func() { g.inbox <- "end " + payload }), burst.Linger(time.Hour))
}

func TestFramesThatAreReadTogetherTellOfTheirEnd(t *testing.T) {
	near, far := socketPair(t, unix.SOCK_SEQPACKET)
	device, err := tapdev.FromFile(near, tapdev.Options{MAC: net.HardwareAddr(ours)})
	if err != nil {
		t.Fatal(err)
	}
	defer device.Close()
	g := gateway{make(inbox, 10)}
	for _, round := range []struct{ sent, want []string }{
		{[]string{"a ", "b "}, []string{"a true false", "b true false", "end a ", "end b "}},
		{[]string{"c "}, []string{"c false false"}},
		{[]string{"d "}, []string{"d false false"}},
	} {
		for _, payload := range round.sent {
			if _, err := far.WriteString(ours + other + "\x86\xdd" + payload); err != nil {
				t.Fatal(err)
			}
		}
		device.Attach(g)
		for _, want := range round.want {
			if got := <-g.inbox; got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	}
}

func TestABurstIsAtMost64Frames(t *testing.T) {
	near, far := socketPair(t, unix.SOCK_SEQPACKET)
	device, err := tapdev.FromFile(near, tapdev.Options{MAC: net.HardwareAddr(ours)})
	if err != nil {
		t.Fatal(err)
	}
	defer device.Close()
	for range 70 {
		if _, err := far.WriteString(ours + other + "\x86\xdd"); err != nil {
			t.Fatal(err)
		}
	}
	g := gateway{make(inbox, 140)}
	device.Attach(g)
	frames := 0
	for <-g.inbox != "end " {
		frames++
	}
	if frames != 64 {
		t.Errorf("the first burst has %d frames", frames)
	}
}
