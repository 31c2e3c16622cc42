package lab

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

const isolatedMark = "TAPMLD_LAB_ISOLATED"

// IsIsolated reports whether this process was started by [Isolated].
func IsIsolated() bool { return os.Getenv(isolatedMark) != "" }

// Isolated returns a command that runs this program again in an empty network
// namespace, as root of a user namespace unless it is root already. Whatever
// goes wrong there, the machine's own interfaces are out of reach.
func Isolated(args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Env = append(os.Environ(), isolatedMark+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Geteuid() != 0 {
		AsRootOfUserNamespace(cmd)
	}
	return cmd
}

// AsRootOfUserNamespace has cmd start in a new user namespace. It is root there,
// and has no privilege over anything that exists already.
func AsRootOfUserNamespace(cmd *exec.Cmd) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
	cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
}

// Namespace is a network namespace, with a thread that lives in it.
type Namespace struct {
	handle netns.NsHandle
	work   chan func()
}

// NewNamespace makes a namespace with only its loopback, which is up.
func NewNamespace() (*Namespace, error) {
	n := &Namespace{handle: netns.None(), work: make(chan func())}
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread ends with the goroutine.
		for f := range n.work {
			f()
		}
	}()
	err := n.Do(func() (err error) {
		if n.handle, err = netns.New(); err != nil {
			return err
		}
		return SetUp("lo", true)
	})
	if err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// Do runs f in the namespace. The sockets, devices and processes that f makes
// stay there.
func (n *Namespace) Do(f func() error) error {
	result := make(chan error)
	n.work <- func() { result <- f() }
	return <-result
}

// Close lets the kernel free the namespace and all that is in it.
func (n *Namespace) Close() {
	close(n.work)
	_ = n.handle.Close()
}

// AddVeth makes a pair of links: name in the calling thread's namespace, and peer
// in n. Both are down.
func (n *Namespace) AddVeth(name, peer string) error {
	veth := newVeth(name, peer)
	veth.PeerNamespace = netlink.NsFd(n.handle)
	return netlink.LinkAdd(veth)
}
