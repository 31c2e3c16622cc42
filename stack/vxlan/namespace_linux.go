package vxlan

import (
	"runtime"
	"syscall"
	"unsafe"
)

// socketBeside makes a socket in the network namespace of another.
func socketBeside(other, family, kind, protocol int) (fd int, err error) {
	open := func() { fd, err = syscall.Socket(family, kind|syscall.SOCK_CLOEXEC, protocol) }
	if open(); err != nil || namespaceOf(fd) == namespaceOf(other) {
		return fd, err
	}
	_ = syscall.Close(fd) // It was never used.
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // It is never unlocked, so the thread ends with the goroutine.
		if err = enterNamespaceOf(other); err == nil {
			open()
		}
	}()
	<-done
	return fd, err
}

// namespaceOf is zero before Linux 5.14.
func namespaceOf(fd int) [8]byte {
	cookie, _ := syscall.GetsockoptIPMreq(fd, syscall.SOL_SOCKET, soNetnsCookie) // This call reads eight bytes.
	return [8]byte(bytesOf(cookie))
}

func enterNamespaceOf(fd int) error {
	namespace, _, errno := syscall.Syscall(syscall.SYS_IOCTL, uintptr(fd), ioctlSocketNamespace, 0)
	if errno != 0 {
		return errno
	}
	defer syscall.Close(int(namespace))
	if _, _, errno = syscall.Syscall(sysSetns, namespace, syscall.CLONE_NEWNET, 0); errno != 0 {
		return errno
	}
	return nil
}

// bytesOf returns the memory of a struct of the kernel's.
func bytesOf[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }
