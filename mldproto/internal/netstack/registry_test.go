package netstack

import (
	"fmt"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

// namedNIC counts how often it is asked for its name.
type namedNIC struct {
	stack.NetworkInterface
	name  string
	asked *int
}

func (n namedNIC) Name() string {
	*n.asked++
	return n.name
}

func TestAZoneIsFoundWithoutASearch(t *testing.T) {
	var r registry
	asked := 0
	for id := range tcpip.NICID(10_000) {
		r.add(&NIC{id: id, egress: &egress{NetworkInterface: namedNIC{name: fmt.Sprint("eth", id), asked: &asked}}})
	}
	asked = 0
	mldtest.Equal(t, "NICs", []tcpip.NICID{r.find("eth9999").id, r.find("5000").id}, []tcpip.NICID{9999, 5000})
	mldtest.Equal(t, "NICs asked for their name", asked, 1)
}
