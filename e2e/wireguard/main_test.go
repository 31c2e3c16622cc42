package main

import (
	"strings"
	"testing"
)

func TestAStreamCrossesTheTunnelOnlyWhileItIsWanted(t *testing.T) {
	const want = `before the join: 20 offered, 0 through the tunnel, 0 received
after the join: 20 offered, 20 through the tunnel, 20 received
after the leave: 20 offered, 0 through the tunnel, 0 received
`
	var out strings.Builder
	if err := run(&out); err != nil || out.String() != want {
		t.Errorf("error %v, output:\n%s", err, &out)
	}
}
