//go:build !linux

package tapdev

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
)

var errNotLinux = fmt.Errorf("%w: TAP devices and packet sockets need Linux, and this is %s", errors.ErrUnsupported, runtime.GOOS)

func open(string, Options) (*Device, error) { return nil, errNotLinux }

func adopt(*os.File, Options) (*Device, error) { return nil, errNotLinux }

func openInterface(string, Options) (*Device, error) { return nil, errNotLinux }

func isTAP(string) (exists, tap bool, err error) { return false, false, errNotLinux }

func serveLocal(string, netip.Addr, netip.Addr) error { return errNotLinux }
