package mldproto_test

import (
	"errors"
	"fmt"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// withNamedNICs returns a socket on a stack whose last NIC, "eth<count>", can send.
func withNamedNICs(t testing.TB, count tcpip.NICID) (*host, *mldproto.Conn) {
	h := newHost(t, setup{})
	for id := tcpip.NICID(2); id <= count; id++ {
		must(t, h.stack.CreateNICWithOptions(id, channel.New(0, 1500, ""), stack.NICOptions{Name: fmt.Sprint("eth", id)}))
	}
	h.addAddress(count, ourLinkLocal)
	return h, h.listen()
}

func TestAZoneFollowsItsNIC(t *testing.T) {
	h, c := withNamedNICs(t, 3)
	send := func(zone string) error {
		_, err := c.WriteTo(nil, udpAddr("G", zone))
		return err
	}
	mldtest.Must(t, errors.Join(send("eth3"), send("3")))
	must(t, h.stack.SetNICName(3, "wan"))
	wantError(t, "the old name", send("eth3"), mldproto.ErrUnknownNIC)
	mldtest.Must(t, send("wan"))
	mldtest.Equal(t, "sent on the NIC", h.stack.Stats().UDP.PacketsSent.Value(), 3)
	must(t, h.stack.RemoveNIC(3))
	wantError(t, "a removed NIC", send("wan"), mldproto.ErrUnknownNIC)
	wantError(t, "its number", send("3"), mldproto.ErrUnknownNIC)
}

func BenchmarkWriteToAZone(b *testing.B) {
	for _, count := range []tcpip.NICID{2, 10_000} {
		_, c := withNamedNICs(b, count)
		to := udpAddr("G", fmt.Sprint("eth", count))
		b.Run(fmt.Sprint(count, " NICs"), func(b *testing.B) {
			for range b.N {
				if _, err := c.WriteTo(nil, to); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
