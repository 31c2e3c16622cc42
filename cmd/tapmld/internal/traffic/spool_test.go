package traffic

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func spoolFor(t *testing.T, target Target, err error) *Spool {
	t.Helper()
	must(t, err)
	return NewSpool(target, 1<<16, func(err error) { t.Error(err) })
}

func wantFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s holds %q (%v), want %q", path, got, err, want)
	}
}

func TestNothingIsTouchedBeforeTheStart(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/old", []byte("a recording"), 0o600))
	for _, start := range []bool{false, true} {
		for _, name := range []string{"/old", "/new"} {
			target, err := OpenFile(dir+name, nil)
			s := spoolFor(t, target, err)
			if s.Put([]byte("a"), []byte("b")); start {
				must(t, s.Start())
			}
			must(t, s.Close())
		}
		if start {
			wantFile(t, dir+"/old", "ab")
			wantFile(t, dir+"/new", "ab")
		} else if wantFile(t, dir+"/old", "a recording"); !isMissing(dir + "/new") {
			t.Error("a start that failed left a file")
		}
	}
	target, err := OpenDirectory(dir + "/channels")
	if must(t, spoolFor(t, target, err).Close()); !isMissing(dir + "/channels") {
		t.Error("a start that failed left a directory")
	}
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func TestMoreChannelsThanOpenFilesLoseNothing(t *testing.T) {
	dir, group := t.TempDir(), netip.MustParseAddr("ff3e::1234")
	must(t, os.WriteFile(dir+"/ff3e--1234_0", []byte("old "), 0o600))
	target, err := OpenDirectory(dir)
	s := spoolFor(t, target, err)
	must(t, s.Start())
	for round := range 3 {
		for port := range uint16(2 * maxOpenFiles) {
			payload := fmt.Appendf(nil, "%d:%d ", port, round)
			label := NewLabel(netip.AddrPortFrom(group, port), len(payload))
			s.Put(label[:], payload)
		}
	}
	must(t, s.Close())
	if d, _ := target.(*directory); len(d.open) != maxOpenFiles {
		t.Errorf("%d files were open", len(d.open))
	}
	wantFile(t, dir+"/ff3e--1234_0", "old 0:0 0:1 0:2 ")
	for port := 1; port < 2*maxOpenFiles; port++ {
		wantFile(t, filepath.Join(dir, fmt.Sprint("ff3e--1234_", port)), fmt.Sprintf("%d:0 %[1]d:1 %[1]d:2 ", port))
	}
}

func TestAStalledReaderIsToldOfAndHoldsUpNoClose(t *testing.T) {
	reader, writer := io.Pipe()
	defer reader.Close()
	s := NewSpool(stream{Writer: writer}, 4, func(error) {})
	must(t, s.Start())
	s.Put(nil, []byte("written"))
	s.Put(nil, []byte("waiting"))
	if s.Offer(func(b []byte) []byte { return append(b, 0) }) {
		t.Error("a full spool took more")
	}
	for !errors.Is(s.Err(), ErrStalled) {
		time.Sleep(10 * time.Millisecond)
	}
	if err := s.Close(); !errors.Is(err, ErrStalled) {
		t.Errorf("Close returns %v", err)
	}
}

// slowWriter takes 40 KiB a second.
type slowWriter struct{ taken int }

func (w *slowWriter) Write(b []byte) (int, error) {
	time.Sleep(time.Duration(len(b)) * time.Second / (40 << 10))
	w.taken += len(b)
	return len(b), nil
}

func TestALargeBatchDoesNotMakeASlowReaderStalled(t *testing.T) {
	const size = 120 << 10
	w := new(slowWriter)
	s := spoolFor(t, stream{Writer: w}, nil)
	s.Put(nil, make([]byte, size))
	must(t, s.Start())
	if must(t, s.Close()); w.taken != size {
		t.Errorf("it got %d of %d bytes", w.taken, size)
	}
}

func TestAPayloadAllocatesNothing(t *testing.T) {
	target, err := OpenDirectory(t.TempDir())
	s, payload := spoolFor(t, target, err), make([]byte, 1316)
	must(t, s.Start())
	to := netip.MustParseAddrPort("[ff3e::1]:5004")
	allocations := testing.AllocsPerRun(2000, func() {
		label := NewLabel(to, len(payload))
		s.Put(label[:], payload)
	})
	if must(t, s.Close()); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
