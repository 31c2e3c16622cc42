package mldproto_test

import (
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// So many sockets that the NIC's index of them comes and goes.
func TestEachOfManyConnsOnAPortGetsWhatItsFilterAdmits(t *testing.T) {
	mldtest.Check(t, func(rt *rapid.T) {
		h := newHost(t, setup{})
		defer h.stack.Destroy()
		conns := make([]*mldproto.Conn, 24)
		for i := range conns {
			var err error
			conns[i], err = mldproto.ListenUDP(h.stack, pick[uint16](rt, port, port, port, port+1))
			mldtest.Must(t, err)
		}
		for range 3 {
			joining := pick(rt, true, true, false)
			for _, c := range conns {
				switch group, source := ip(pick(rt, "G", "H")), ip(pick(rt, "a", "b")); {
				case !joining:
					_, _ = c.LeaveGroup(nic, ip("G")), c.LeaveGroup(nic, ip("H")) // It may not be in them.
				case pick(rt, false, true):
					mldtest.Must(t, c.SetFilter(nic, group, filterOf(pick(rt, "IN a", "IN a b", "EX", "EX a"))))
				default: // These fail in the wrong mode.
					_ = pick(rt, c.JoinSourceSpecificGroup, c.LeaveSourceSpecificGroup, c.ExcludeSourceSpecificGroup)(nic, group, source)
				}
			}
			group, source := pick(rt, "G", "H"), pick(rt, "a", "b", "c")
			h.inject(datagram(source, group, []byte("x")))
			for i, c := range conns {
				f, _ := c.Filter(nic, ip(group))
				if got, due := received(c), f.Admits(ip(source)) && c.LocalAddr().String() == fmt.Sprint("[::]:", port); (got == "x") != due || len(got) > 1 {
					rt.Fatalf("socket %d with %v read %q from %s", i, f, got, source)
				}
			}
		}
	})
}

func TestADatagramIsNotShownToEachConnOnItsPort(t *testing.T) {
	h := newHost(t, setup{})
	for _, source := range mldtest.Sources(0, 1000) {
		mldtest.Must(t, h.listen().JoinSourceSpecificGroup(nic, ip("G"), source.Netip()))
	}
	mldtest.Equal(t, "sockets that the NIC names without asking more than one", h.mld().Admitting(ip("G"), mldtest.NthSource(7).Netip(), 1), 1)

	// Netstack would make a copy of this for each socket, though none takes it.
	other, err := mldproto.ListenUDP(h.stack, port+1)
	mldtest.Must(t, err)
	mldtest.Must(t, other.JoinGroup(nic, ip("H")))
	h.inject(datagram("a", "H", nil))
	mldtest.Equal(t, "groups that netstack has handled", h.mld().Attached(), 0)
}

func TestAClosedConnIsNotKeptByItsPort(t *testing.T) {
	h := newHost(t, setup{})
	before := heapInUse()
	for range 2000 {
		mldtest.Must(t, h.listen().Close())
	}
	if left := heapInUse() - before; left > 200_000 {
		t.Errorf("%d bytes are left", left)
	}
}
