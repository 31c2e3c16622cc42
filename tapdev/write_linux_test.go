package tapdev_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/tapdev"
)

func readPayload(t *testing.T, far *os.File) string {
	t.Helper()
	frame := make([]byte, 1<<16)
	n, err := far.Read(frame)
	if err != nil || n < 14 {
		t.Fatalf("read %d bytes: %v", n, err)
	}
	return string(frame[14:n])
}

// fill writes numbered packets until the device refuses one, and says how many it took.
func fill(t *testing.T, device *tapdev.Device) int {
	t.Helper()
	for n := range 100_000 {
		if err := write(device, fmt.Sprint(n)); err != nil {
			if _, full := err.(*tcpip.ErrNoBufferSpace); !full {
				t.Fatalf("packet %d: %v", n, err)
			}
			return n
		}
	}
	t.Fatal("the device queues without bound")
	return 0
}

func TestAFullLinkRefusesWritesAndLosesNoneThatItTook(t *testing.T) {
	device, _, far := newDevice(t, unix.SOCK_SEQPACKET)
	for round := range uint64(2) {
		for i := range fill(t, device) {
			if got := readPayload(t, far); got != fmt.Sprint(i) {
				t.Fatalf("packet %d is %q", i, got)
			}
		}
		if got := device.Counters().Unsent; got != round+1 {
			t.Errorf("%d packets count as unsent, want %d", got, round+1)
		}
	}
}

func TestCloseGivesUpOnAFullLink(t *testing.T) {
	device, _, far := newDevice(t, unix.SOCK_SEQPACKET)
	taken := fill(t, device)
	device.Close()
	arrived := 0
	for frame := make([]byte, 100); ; arrived++ {
		if _, err := far.Read(frame); err != nil {
			break
		}
	}
	if got, want := device.Counters().Unsent, uint64(1+taken-arrived); got != want || arrived == taken {
		t.Errorf("of %d packets, %d arrived and %d count as unsent", taken+1, arrived, got)
	}
	if _, closed := write(device, "late").(*tcpip.ErrClosedForSend); !closed || !errors.Is(device.Err(), os.ErrClosed) {
		t.Errorf("write refused as closed: %t; Err is %v", closed, device.Err())
	}
}

func TestABatchOfScatteredAndSharedPacketsIsWrittenWhole(t *testing.T) {
	device, _, far := newDevice(t, unix.SOCK_DGRAM)
	var list stack.PacketBufferList
	defer list.DecRef()
	var want []string
	for _, pieces := range []int{0, 1, 3, 2000} {
		var payload buffer.Buffer
		for range pieces {
			piece := buffer.MakeWithData([]byte("ab"))
			payload.Merge(&piece)
		}
		for range 20 {
			pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{ReserveHeaderBytes: 100, Payload: payload.Clone()})
			device.AddHeader(pkt)
			list.PushBack(pkt)
			want = append(want, strings.Repeat("ab", pieces))
		}
		payload.Release()
	}
	if n, err := device.WritePackets(list); n != len(want) || err != nil {
		t.Fatalf("wrote %d packets: %v", n, err)
	}
	for i := range want {
		if got := readPayload(t, far); got != want[i] {
			t.Fatalf("packet %d is %.20q, of %d bytes", i, got, len(got))
		}
	}
}

func TestAWriteAllocatesNothing(t *testing.T) {
	device, _, far := newDevice(t, unix.SOCK_SEQPACKET)
	pkt := stack.NewPacketBuffer(stack.PacketBufferOptions{ReserveHeaderBytes: 14, Payload: buffer.MakeWithData(make([]byte, 1000))})
	device.AddHeader(pkt)
	var list stack.PacketBufferList
	list.PushBack(pkt)
	defer list.DecRef()
	frame := make([]byte, 2000)
	allocations := testing.AllocsPerRun(100, func() {
		if _, err := device.WritePackets(list); err != nil {
			t.Fatal(err)
		}
		if _, err := far.Read(frame); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 {
		t.Errorf("a write makes %v allocations", allocations)
	}
}
