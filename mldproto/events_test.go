package mldproto_test

import (
	"context"
	"testing"
	"time"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestEventsTellEachMessageAndChange(t *testing.T) {
	h := newHost(t, setup{mld: mldproto.Options{Robustness: 1}})
	ctx, cancel := context.WithCancel(context.Background())
	events := h.mld().Events(ctx)
	h.given("G", "IN a")
	h.inject(patched("Q(G a b) S", 7, 255))
	h.hear("Q1()", "Report1(G)", "Report1("+ourSolicited+")")
	h.wait(time.Hour)
	router := h.startRouter(mldproto.RouterOptions{})
	h.wait(0)
	router.Stop()
	h.wait(0)
	cancel()

	var lines []string
	for ev := range events {
		if ev.Membership.Group != ip("ff02::16") && len(ev.Message.Records) < 2 {
			lines = append(lines, ev.String())
		}
	}
	mldtest.Equal(t, "events", lines, []string{
		"this node now wants ff05::7 INCLUDE{2001:db8::a}",
		"sent MLDv2 report fe80::5 > ff02::16: ff05::7 ALLOW{2001:db8::a}",
		"dropped (hop_limit) MLDv2 query fe80::1 > ff05::7: ff05::7 {2001:db8::a, 2001:db8::b}, answer within 1s, S flag",
		"received MLDv1 query fe80::1 > ff02::1: general, answer within 1s",
		"the listener now speaks MLDv1",
		"received MLDv1 report fe80::1 > ff05::7: ff05::7",
		"received MLDv1 report fe80::1 > ff02::1:ff00:5: ff02::1:ff00:5",
		"the listener now speaks MLDv2",
		"the router's role is now querier; the querier is fe80::5",
		"this node now wants ff02::2 EXCLUDE{}",
		"sent MLDv2 query fe80::5 > ff02::1: general, answer within 10s",
		"the link now wants ff02::2 EXCLUDE{}",
		"the link now wants ff02::2 INCLUDE{}",
		"the router's role is now stopped",
		"this node now wants ff02::2 INCLUDE{}",
	})
	c := h.mld().Counters()
	mldtest.Equal(t, "Queries and Reports received, Queries sent", []uint64{c.QueriesReceived, c.ReportsReceived, c.QueriesSent}, []uint64{1, 2, 1})
}

func TestASlowReaderIsToldWhatItMissed(t *testing.T) {
	h := newHost(t, setup{})
	events := h.mld().Events(context.Background())
	for range 5000 {
		h.hear("Done(G)")
	}
	read := len(events)
	for range read {
		<-events
	}
	h.hear("Done(G)")
	mldtest.Equal(t, "read and missed", read+(<-events).Missed, 5000)
}
