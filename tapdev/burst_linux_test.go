package tapdev_test

import (
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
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

// flooded returns a device for which so many frames are waiting.
func flooded(t *testing.T, frames int) *tapdev.Device {
	t.Helper()
	near, far := socketPair(t, unix.SOCK_SEQPACKET)
	device, err := tapdev.FromFile(near, tapdev.Options{MAC: net.HardwareAddr(ours)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(device.Close)
	for range frames {
		if _, err := far.WriteString(ours + other + "\x86\xdd"); err != nil {
			t.Fatal(err)
		}
	}
	return device
}

func TestABurstIsAtMost64Frames(t *testing.T) {
	g, frames := gateway{make(inbox, 140)}, 0
	for flooded(t, 70).Attach(g); <-g.inbox != "end "; {
		frames++
	}
	if frames != 64 {
		t.Errorf("the first burst has %d frames", frames)
	}
}

// hooked is a gateway that calls a function before each frame.
type hooked struct {
	gateway
	before func()
}

func (h hooked) DeliverNetworkPacket(protocol tcpip.NetworkProtocolNumber, pkt *stack.PacketBuffer) {
	h.before()
	h.gateway.DeliverNetworkPacket(protocol, pkt)
}

func TestAFloodLeavesOthersTheProcessor(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const count = 200
	var (
		frames int
		other  atomic.Bool
		ran    = make(chan bool)
	)
	flooded(t, count).Attach(hooked{gateway{make(inbox, 2*count)}, func() {
		if frames++; frames == 1 {
			go other.Store(true)
		} else if frames == count {
			ran <- other.Load()
		}
	}})
	if !<-ran {
		t.Error("no other goroutine has run")
	}
}

func TestClosingEndsABurst(t *testing.T) {
	device, g, closed := flooded(t, 32), gateway{make(inbox, 64)}, make(chan struct{})
	device.Attach(hooked{g, sync.OnceFunc(func() {
		go func() { device.Close(); close(closed) }()
		time.Sleep(50 * time.Millisecond) // Close now waits for this read, and allows no other.
	})})
	if <-closed; len(g.inbox) != 64 {
		t.Errorf("%d of 32 frames and their 32 ends came", len(g.inbox))
	}
}
