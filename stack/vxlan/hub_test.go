package vxlan_test

import (
	"strings"
	"testing"

	"github.com/tapmld/tapmld/stack/vxlan"
)

func TestEachPeerGetsItsOwnChannels(t *testing.T) {
	t.Parallel()
	v := &vpn{t: t}
	h := v.hub(vxlan.HubOptions{})
	sender, a, b := v.peer("10.0.0.2", source), v.peer("10.0.0.3").join(h, groupA), v.peer("10.0.0.4").join(h, groupB)
	largest := strings.Repeat("x", 1452)
	sender.send(groupA, largest)
	sender.send(groupB, "b")
	a.expect(largest)
	b.expect("b")
	for _, p := range []peer{a, b} {
		await(t, "a count of one packet", func() bool { return h.link(p.address).Counters().Forwarded == 1 })
	}
}
