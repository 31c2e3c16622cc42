package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// childMark tells a process that it already has a user namespace of its own.
const childMark = "TAPMLD_DEMO_CHILD"

// runOnBridge tells the story on a thread that has a network namespace to
// itself. The namespace goes when the thread does.
func runOnBridge(ctx context.Context, w io.Writer) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked, so no other goroutine runs in the namespace.
		switch err := unix.Unshare(unix.CLONE_NEWNET); {
		case err == nil:
			result <- tellOnBridge(ctx, w)
		case os.Getenv(childMark) == "":
			result <- runInUserNamespace(ctx, w)
		default:
			result <- noTAP{fmt.Errorf("no network namespace: %w", err)}
		}
	}()
	return <-result
}

func tellOnBridge(ctx context.Context, w io.Writer) error {
	n, err := newBridgeNetwork()
	if err != nil {
		return noTAP{err}
	}
	return tell(ctx, w, n)
}

// runInUserNamespace runs the demo again as the root of a new user namespace,
// which only a new process can enter.
func runInUserNamespace(ctx context.Context, w io.Writer) error {
	var complaint bytes.Buffer
	child := exec.CommandContext(ctx, "/proc/self/exe", "demo")
	child.Env = append(os.Environ(), childMark+"=1")
	child.Stdout, child.Stderr = w, &complaint
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   unix.SIGKILL,
	}
	if err := child.Start(); err != nil {
		return noTAP{fmt.Errorf("no user namespace: %w", err)}
	}
	err := child.Wait()
	if err != nil && complaint.Len() > 0 {
		return errors.New(strings.TrimPrefix(strings.TrimSpace(complaint.String()), "tapmld: "))
	}
	return err
}
