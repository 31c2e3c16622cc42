package mldproto_test

import (
	"testing"

	"github.com/tapmld/tapmld/mldproto"
	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

func TestADivertedDatagramNeverPassesOneThatIsBeingRead(t *testing.T) {
	h := newHost(t, setup{})
	c, diverted := h.given("G", "EX"), ""
	c.Divert(func(payload []byte, d mldproto.Datagram) bool {
		mldtest.Equal(t, "the group", d.Destination == ip("G"), true)
		if string(payload) == "!" {
			return false
		}
		diverted += string(payload)
		return true
	})
	send := func(payloads string) {
		for _, b := range []byte(payloads) {
			h.inject(datagram("a", "G", []byte{b}))
		}
	}
	send("0")
	mldtest.Equal(t, "datagrams before any read", len(c.Drain()), 1)
	send("12!3")
	for _, want := range "!3" {
		b := make([]byte, 1)
		_, err := c.Read(b)
		mldtest.Must(t, err)
		mldtest.Equal(t, "the datagram read", rune(b[0]), want)
	}
	send("4")
	mldtest.Equal(t, "datagrams while the reader is busy", len(c.Drain()), 1)
	send("5")
	c.Divert(nil)
	send("6")
	mldtest.Equal(t, "datagrams after the end", len(c.Drain()), 1)
	mldtest.Equal(t, "diverted", diverted, "125")
}
