package traffic

import (
	"bytes"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// Each pipe takes a part of one piece, and then nothing until it is read.
func TestAPipeThatFillsUpNeverMakesAddWaitAndGetsAllInOrder(t *testing.T) {
	var fds [2]int
	must(t, unix.Pipe(fds[:]))
	blocking, path := os.NewFile(uintptr(fds[1]), "stdout"), t.TempDir()+"/pipe"
	must(t, unix.Mkfifo(path, 0o600))
	named, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	for path, reader := range map[string]*os.File{Standard: os.NewFile(uintptr(fds[0]), "reader"), path: named} {
		target, err := OpenFile(path, blocking)
		s := spoolFor(t, target, err)
		must(t, s.Start())
		var want []byte
		for i := range 20 {
			piece := bytes.Repeat([]byte{byte(i)}, 9000)
			s.Add(nil, piece)
			want = append(want, piece...)
			s.mu.Lock()
			if i == 0 && path != Standard && cap(s.pending) > 0 {
				t.Error("a piece that came alone was left to the goroutine")
			}
			s.mu.Unlock()
		}
		got := make([]byte, len(want))
		if _, err := io.ReadFull(reader, got); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s got other bytes, error %v", path, err)
		}
		must(t, s.Close())
		must(t, reader.Close())
	}
	must(t, blocking.Close())
}
