package proxy

import (
	"fmt"
	"testing"

	"github.com/tapmld/tapmld/mldproto/internal/budget"
)

func TestEchoesRememberTheLatestPacketsOnly(t *testing.T) {
	var e Echoes
	const packets = 10 * echoWindow
	for i := range packets {
		e.Expect([]byte("packet "), fmt.Append(nil, i))
	}
	for i := range packets {
		packet := fmt.Append(nil, "packet ", i)
		if known := e.Claim(packet); known && i < packets-2*echoWindow || !known && i >= packets-echoWindow {
			t.Fatalf("packet %d is known: %v", i, known)
		}
		if e.Claim(packet) {
			t.Fatalf("packet %d was claimed twice", i)
		}
	}
}

func TestEchoesRememberFewPacketsUnlessTheirAccountPays(t *testing.T) {
	e := Echoes{account: budget.New(0).Open()}
	for i := range echoWindow {
		e.Expect(nil, fmt.Append(nil, i))
	}
	if n := len(e.newer) + len(e.older); n > 2*smallEchoWindow || !e.Claim(fmt.Append(nil, echoWindow-smallEchoWindow)) {
		t.Errorf("%d packets are remembered", n)
	}
}
