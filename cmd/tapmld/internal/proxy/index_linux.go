package proxy

import (
	"errors"

	"golang.org/x/sys/unix"
)

// deviceIndex returns zero if it finds no device of this name.
func deviceIndex(name string) int {
	index, _ := askIndex(name) // Opening the device tells what is wrong.
	return index
}

// hasLostName is false when in doubt, so that a lack of descriptors costs no link.
func hasLostName(name string, index int) bool {
	now, err := askIndex(name)
	return errors.Is(err, unix.ENODEV) || err == nil && now != index
}

// askIndex asks about one device, where package net would list them all.
func askIndex(name string) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, request); err != nil {
		return 0, err
	}
	return int(request.Uint32()), nil
}
