package multicast

import (
	"strings"
	"sync"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"
)

func TestSocketsBorrowOneAddressAtOnceAndAllGiveItBack(t *testing.T) {
	s, source := newStack(t), tcpip.AddrFrom16([16]byte{0xfe, 0x80, 15: 3})
	var senders sync.WaitGroup
	for range 4 {
		endpoint, err := s.NewEndpoint(udp.ProtocolNumber, ipv6.ProtocolNumber, new(waiter.Queue))
		if err == nil {
			_, endpoint = NewSocket(s, endpoint)
			err = endpoint.Bind(tcpip.FullAddress{NIC: 3, Addr: source})
		}
		if err != nil {
			t.Fatal(err)
		}
		senders.Add(1)
		go func() {
			defer senders.Done()
			defer endpoint.Close()
			to := tcpip.FullAddress{NIC: 4, Addr: tcpip.AddrFrom16([16]byte{0xff, 0x01, 15: 9}), Port: 9}
			for range 2000 {
				if _, err := endpoint.Write(strings.NewReader("text"), tcpip.WriteOptions{To: &to}); err != nil {
					t.Error(err)
					return
				}
			}
		}()
	}
	senders.Wait()
	if s.CheckLocalAddress(4, ipv6.ProtocolNumber, source) != 0 {
		t.Error("the link keeps the address")
	}
}
