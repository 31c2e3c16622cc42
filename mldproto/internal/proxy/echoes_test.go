package proxy

import (
	"fmt"
	"testing"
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
