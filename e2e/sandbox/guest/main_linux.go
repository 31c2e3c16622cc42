// Guest is an ordinary Linux program that knows nothing of tapmld or gVisor. It makes
// the calls that it reads from standard input, and answers each with a line: "ok" and
// any result, or the name of an errno. An ADDRESS may end in %INDEX.
//
//	index LINK                          the index of an interface
//	links                               the interfaces that have IFF_MULTICAST
//	unshare                             moves to a new network namespace
//	cat PATH                            a file, with | between its lines
//	put PATH TEXT                       writes to a file
//	run PROGRAM ARGUMENT...             its output, in the same form
//	open SOCKET KIND                    udp, which is bound to the tests' port; unbound, udp4, tcp or raw
//	close SOCKET
//	bind|connect SOCKET ADDRESS         on the tests' port
//	peer SOCKET                         the ADDRESS that it is connected to
//	listen SOCKET
//	accept SOCKET NEW
//	join|leave SOCKET INDEX GROUP       these six use golang.org/x/net/ipv6
//	join-source|leave-source|block|unblock SOCKET INDEX GROUP SOURCE
//	set|get SOCKET OPTION LENGTH xHEX   setsockopt and getsockopt, whatever the length
//	send SOCKET ADDRESS|peer TEXT [INDEX SOURCE]   the last two go in an IPV6_PKTINFO, or IP_PKTINFO
//	echo SOCKET                         answers a datagram with its own text and IPV6_PKTINFO
//	receive SOCKET                      the text and the source of one datagram
//	read SOCKET                         all datagrams up to one that says "end"
//	tap NAME                            makes a TAP device, and keeps it as the socket NAME
//	write NAME xHEX                     writes a frame to it
//	await NAME xHEX xHEX                reads its frames up to one that has both runs of bytes
package main

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func main() {
	runtime.LockOSThread() // A network namespace belongs to a thread.
	sockets := map[string]*socket{}
	input := bufio.NewScanner(os.Stdin)
	input.Buffer(nil, 1<<20)
	for input.Scan() {
		result, err := run(sockets, strings.Fields(input.Text()))
		var errno unix.Errno
		switch {
		case errors.As(err, &errno):
			fmt.Println(unix.ErrnoName(errno))
		case err != nil:
			fmt.Println(err)
		default:
			fmt.Println(strings.TrimSpace("ok " + result))
		}
	}
}

func run(sockets map[string]*socket, words []string) (result string, err error) {
	switch words[0] {
	case "index":
		link, err := net.InterfaceByName(words[1])
		if err != nil {
			return "", err
		}
		return strconv.Itoa(link.Index), nil
	case "links":
		return multicastLinks()
	case "unshare":
		return "", unix.Unshare(unix.CLONE_NEWNET)
	case "cat":
		return oneLine(os.ReadFile(words[1]))
	case "put":
		err = os.WriteFile(words[1], []byte(words[2]), 0)
	case "run":
		return oneLine(exec.Command(words[1], words[2:]...).CombinedOutput())
	case "open":
		sockets[words[1]], err = open(words[2])
	case "accept":
		sockets[words[2]], err = sockets[words[1]].accept()
	case "tap":
		sockets[words[1]], err = openTAP(words[1])
	default:
		return sockets[words[1]].call(words[0], words[2:])
	}
	return "", err
}

func oneLine(text []byte, err error) (string, error) {
	return strings.ReplaceAll(strings.TrimSuffix(string(text), "\n"), "\n", "|"), err
}

func multicastLinks() (string, error) {
	links, err := net.Interfaces()
	var names []string
	for _, link := range links {
		if link.Flags&net.FlagMulticast != 0 {
			names = append(names, link.Name)
		}
	}
	return strings.Join(names, " "), err
}
