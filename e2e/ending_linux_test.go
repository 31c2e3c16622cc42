package e2e

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// slowReader takes a page every 200 ms until it is told to hurry.
type slowReader struct {
	pipe  *os.File
	hurry atomic.Bool
}

func (r *slowReader) Read(b []byte) (int, error) {
	if !r.hurry.Load() {
		time.Sleep(200 * time.Millisecond)
	}
	return r.pipe.Read(b[:min(len(b), 4096)])
}

// newFIFO makes a named pipe, and opens it to read. Until its second result is closed
// too, the pipe does not end.
func newFIFO(t *testing.T, path string) (reader, writer *os.File) {
	t.Helper()
	must(t, unix.Mkfifo(path, 0o600))
	reader, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	must(t, err)
	t.Cleanup(func() { _ = reader.Close() })
	writer, err = os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	t.Cleanup(func() { _ = writer.Close() })
	return reader, writer
}

const numberedSize = 1400

func numbered(i int) []byte { return fmt.Appendf(nil, "%0*d", numberedSize, i) }

// sendNumbered sends datagrams no faster than the instance takes them from the link.
func (in *instance) sendNumbered(w wire, count int) (payloads []byte) {
	in.Helper()
	for i := range count {
		payloads = append(payloads, numbered(i)...)
		if w.send(lab.Datagram(ip(a), ip(group), numbered(i))); (i+1)%500 == 0 || i+1 == count {
			await(in.T, "datagrams taken", true, func() bool {
				flows := in.status().Flows
				return len(flows) == 1 && flows[0].Packets == i+1
			})
		}
	}
	return payloads
}

func TestASlowReaderGetsAllThatCameBeforeTheSignal(t *testing.T) {
	t.Parallel()
	const count, channelFile = 1500, "/ff3e--1234_5001"
	for name, args := range map[string]func(dir string) []string{
		"a named pipe":          func(dir string) []string { return []string{"--output", dir + channelFile} },
		"standard output":       func(string) []string { return []string{"--output", "-"} },
		"a pipe in a directory": func(dir string) []string { return []string{"--output-dir", dir} },
		"a capture":             func(dir string) []string { return []string{"--pcap", dir + channelFile, "--output", dir + "/out"} },
	} {
		t.Run(name, func(t *testing.T) {
			n, dir := newNode(t), shortDir(t)
			pipe, writer := newFIFO(t, dir+channelFile)
			cmd := tapmld(append([]string{"run", "--tap", "tap0", "--addr", hostLocal + "/64", "--join", a + "," + group}, args(dir)...)...)
			cmd.Stdout = writer
			in, reader, read := n.runCommand(cmd), &slowReader{pipe: pipe}, make(chan []byte, 1)
			go func() {
				got, _ := io.ReadAll(reader) // An error shows as missing bytes.
				read <- got
			}()
			w := n.sniff("tap0")
			want := in.sendNumbered(w, count)

			// At its pace the reader needs over a minute, so the leaves cannot have waited for it.
			in.signal(syscall.SIGTERM)
			w.awaitItems(patience, blockA)
			time.Sleep(3 * time.Second) // Nothing may give up on it meanwhile.
			reader.hurry.Store(true)
			equal(t, "exit status", in.wait(), 0)

			must(t, writer.Close())
			got := <-read
			if name == "a capture" {
				equal(t, "datagrams captured", bytes.Count(got, numbered(0)[:numberedSize-4]), count)
			} else {
				equal(t, "bytes written", len(got), len(want))
				equal(t, "they are those sent", bytes.Equal(got, want), true)
			}
			log := in.stderr.String()
			equal(t, "notices of the wait", strings.Count(log, "to take the rest"), 1)
			equal(t, "a complaint", strings.Contains(log, "incomplete") || strings.Contains(log, "stalled"), false)
		})
	}
}

func TestTheLogSaysWhenAnOutputIsIncomplete(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flag  string
		count int
		after func(pipe *os.File) // the signal
		want  string
	}{
		"the reader has stalled": {"--output", 1500, func(*os.File) {}, `msg="--output is incomplete" error="its reader has stalled"`},
		"the reader quits":       {"--output", 100, func(pipe *os.File) { _ = pipe.Close() }, `msg="--output is incomplete"`},
		"the queue overflowed":   {"--output", 4000, func(*os.File) {}, `msg="the output is incomplete" datagrams_overflowed=`},
		"the capture overflowed": {"--pcap", 6500, func(*os.File) {}, `msg="--pcap is incomplete" capture_missed=`},
	} {
		t.Run(name, func(t *testing.T) {
			n, dir := newNode(t), shortDir(t)
			pipe, _ := newFIFO(t, dir+"/fifo")
			in := n.run("--join", a+","+group, c.flag, dir+"/fifo", "--output-dir", dir)
			w := n.sniff("tap0")
			sent := in.sendNumbered(w, c.count)
			in.signal(syscall.SIGTERM)
			w.awaitItems(patience, blockA)
			c.after(pipe)
			equal(t, "exit status", in.wait(), 0)
			if wantAll(t, in.stderr.String(), c.want); name != "the queue overflowed" {
				equal(t, "bytes in the directory, which kept up", len(contents(dir+"/ff3e--1234_5001")), len(sent))
			}
		})
	}
}

func TestAStreamThatGoesOnHoldsUpNoExit(t *testing.T) {
	n, dir := newNode(t), shortDir(t)
	in := n.run("--join", a+","+group, "--output", dir+"/out")
	w, frame := n.sniff("tap0"), lab.Datagram(ip(a), ip(group), []byte("payload"))
	in.signal(syscall.SIGTERM)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		select {
		case <-in.ended:
			return
		default:
			_, _ = w.Write(frame) // The device goes with the instance.
		}
	}
	t.Error("the instance does not end")
}
