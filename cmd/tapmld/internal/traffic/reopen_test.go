package traffic

import (
	"errors"
	"io"
	"os"
	"strings"
	"testing"
)

func TestReopeningEmptiesNothingAndKeepsTheOldFileIfItFails(t *testing.T) {
	path := t.TempDir() + "/file"
	target, err := OpenFile(path, nil)
	s := spoolFor(t, target, err)
	must(t, s.Start())
	step := func(text string, wantReopened, wantError bool) {
		t.Helper()
		if reopened, err := s.Reopen(); reopened != wantReopened || (err != nil) != wantError {
			t.Fatalf("before %q: reopened %t, error %v", text, reopened, err)
		}
		s.Put(nil, []byte(text))
	}
	s.Put(nil, []byte("a"))
	step("b", false, false)
	must(t, os.Rename(path, path+".1"))
	must(t, os.Mkdir(path, 0o700))
	step("c", false, true)
	must(t, os.Remove(path))
	must(t, os.WriteFile(path, []byte("old "), 0o600))
	step("d", true, false)
	wantFile(t, path+".1", "abc")
	if _, err := target.(file).Stat(); err == nil { //nolint:forcetypeassert // It was opened above.
		t.Error("the old file is still open")
	}
	must(t, s.Close())
	wantFile(t, path, "old d")
}

// stuckFile is a file on a disk that takes nothing until its pipe is read.
type stuckFile struct {
	stream
	next Target
}

var _ rotatable = stuckFile{}

func (f stuckFile) successor() (Target, error) { return f.next, nil }

func TestAStalledFileHoldsUpNoReopeningAndLosesNothing(t *testing.T) {
	reader, writer := io.Pipe()
	var next strings.Builder
	s := spoolFor(t, stuckFile{stream{Writer: writer}, stream{Writer: &next}}, nil)
	must(t, s.Start())
	s.Put(nil, []byte("old"))
	for _, isRefused := range []bool{false, true} { // Only one new file waits at a time.
		if _, err := s.Reopen(); err == nil || errors.Is(err, ErrStalled) != isRefused {
			t.Errorf("Reopen returns %v", err)
		}
		s.Put(nil, []byte("new "))
	}
	old := make(chan []byte)
	go func() {
		all, _ := io.ReadAll(reader) // What it got is checked.
		old <- all
	}()
	must(t, errors.Join(s.Close(), writer.Close()))
	if got := string(<-old) + "|" + next.String(); got != "old|new new " {
		t.Errorf("got %q", got)
	}
}
