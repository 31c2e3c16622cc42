package tapdev_test

import (
	"log"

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
