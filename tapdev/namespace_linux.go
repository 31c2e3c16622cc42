package tapdev

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// namespace is the number by which the network namespace of our routing sockets
// knows another. We reach a TAP that has moved by that number. A socket in its new
// namespace would need CAP_SYS_ADMIN, and would keep that namespace and all its
// devices alive after its container has ended.
type namespace int32

const ownNamespace namespace = unix.NETNSA_NSID_NOT_ASSIGNED

// attribute aims a request about links at the namespace.
func (n namespace) attribute() []byte {
	if n == ownNamespace {
		return nil
	}
	return number(unix.IFLA_TARGET_NETNSID, n)
}

// locate finds the device of an open TAP, wherever it is and whatever its name is
// now. It needs CAP_NET_ADMIN.
func locate(kernel *routeSocket, tap descriptor) (namespace, deviceInfo, error) {
	in, err := namespaceOf(kernel, tap)
	if err != nil {
		return 0, deviceInfo{}, err
	}
	var request unix.Ifreq
	if err := tap.control(func(fd int) error { return unix.IoctlIfreq(fd, unix.TUNGETIFF, &request) }); err != nil {
		return 0, deviceInfo{}, err
	}
	l, err := kernel.linkNamed(in, request.Name())
	return in, l, err
}

func namespaceOf(kernel *routeSocket, tap descriptor) (namespace, error) {
	theirs, theirID, err := openNamespace(tap, unix.TUNGETDEVNETNS)
	if err != nil {
		return 0, err
	}
	defer theirs.Close()
	ours, ourID, err := openNamespace(kernel.descriptor, unix.SIOCGSKNS)
	if err != nil {
		return 0, err
	}
	defer ours.Close()
	if os.SameFile(ourID, theirID) {
		return ownNamespace, nil
	}

	// The kernel has numbered it already, unless the TAP came from a third namespace.
	header, file := make([]byte, align(unix.SizeofRtGenmsg)), number(unix.NETNSA_FD, uint32(theirs.Fd()))
	_, err = kernel.call(unix.RTM_NEWNSID, unix.NLM_F_ACK, header, file, number(unix.NETNSA_NSID, int32(unix.NETNSA_NSID_NOT_ASSIGNED)))
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return 0, err
	}
	body, err := kernel.call(unix.RTM_GETNSID, 0, header, file)
	if err != nil {
		return 0, err
	}
	return namespace(asNumber(find(body[len(header):], unix.NETNSA_NSID))), nil
}

// openNamespace makes a request that returns a descriptor of a namespace.
func openNamespace(d descriptor, request uint) (file *os.File, id os.FileInfo, err error) {
	err = d.control(func(fd int) error {
		opened, err := unix.IoctlRetInt(fd, request)
		if err == nil {
			file = os.NewFile(uintptr(opened), "network namespace")
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	defer closeOnError(file, &err)
	id, err = file.Stat()
	return file, id, err
}
