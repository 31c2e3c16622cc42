//go:build !linux

package tapdev

import (
	"errors"
	"fmt"
	"os"
	"runtime"
)

var errNotLinux = fmt.Errorf("%w: TAP devices need Linux, and this is %s", errors.ErrUnsupported, runtime.GOOS)

func open(string, Options) (*Device, error) { return nil, errNotLinux }

func adopt(*os.File, Options) (*Device, error) { return nil, errNotLinux }

func (*Device) newFrameReader() func() ([]byte, error) {
	return func() ([]byte, error) { return nil, errNotLinux }
}
