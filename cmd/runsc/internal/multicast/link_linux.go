package multicast

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// ReceiveAllGroups has one of the machine's links pass every group to runsc's packet
// socket, for as long as that is open. The kernel knows nothing of a guest's joins, so
// a macvlan or a network card would drop their frames.
func ReceiveAllGroups(socket, link int) error {
	request := unix.PacketMreq{Ifindex: int32(link), Type: unix.PACKET_MR_ALLMULTI}
	if err := unix.SetsockoptPacketMreq(socket, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request); err != nil {
		return fmt.Errorf("receive all multicast on link %d: %w", link, err)
	}
	return nil
}
