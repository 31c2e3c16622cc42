package mldproto_test

import (
	"testing"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestOnEventTellsOfOneLinkUntilItIsStopped(t *testing.T) {
	_, _, x, y := newTrio(t, mldproto.ProxyOptions{}, linkOptions{})
	changes := 0
	stop := x.OnEvent(func(ev mldproto.Event) {
		if ev.Kind == mldproto.EventTable && x.Router().Wants(ip("a"), ip("G")) {
			changes++
		}
	})
	x.hears("ALLOW(G a)")
	y.hears("ALLOW(G b)")
	stop()
	x.hears("ALLOW(G c)")
	mldtest.Equal(t, "changes of the table", changes, 1)
}
