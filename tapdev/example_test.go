package tapdev_test

import (
	"log"
	"net/netip"

	"github.com/tapmld/tapmld/stack"
	"github.com/tapmld/tapmld/tapdev"
)

// A host runs on a TAP device until the device is deleted. Creating the device
// needs CAP_NET_ADMIN.
func ExampleOpen() {
	device, err := tapdev.Open("tap0", tapdev.Options{})
	if err != nil {
		log.Fatal(err)
	}
	host, err := stack.New(device, stack.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer host.Close()

	<-device.Done()
	log.Print(device.Err())
}

// A host receives a channel on the machine's own Ethernet port, beside the kernel.
// This needs CAP_NET_RAW.
func ExampleOpenInterface() {
	device, err := tapdev.OpenInterface("eth0", tapdev.Options{})
	if err != nil {
		log.Fatal(err)
	}
	host, err := stack.New(device, stack.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer host.Close()

	conn, err := host.ListenUDP(5004)
	if err == nil {
		err = conn.JoinSourceSpecificGroup(stack.NIC, netip.MustParseAddr("ff3e::1234"), netip.MustParseAddr("2001:db8::a"))
	}
	for payload := make([]byte, 65535); err == nil; {
		_, _, err = conn.ReadFrom(payload)
	}
	log.Print(err)
}
