package traffic

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"time"
)

// Standard is the path that stands for standard output or input.
const Standard = "-"

// OpenFile opens a file, a named pipe or stdout, and leaves its contents alone.
func OpenFile(path string, stdout io.Writer) (Target, error) {
	if path == Standard {
		f, _ := stdout.(*os.File)
		return stream{stdout, newPromptFile(f, false)}, nil
	}
	info, err := os.Stat(path)
	if err == nil && info.Mode().Type() == fs.ModeNamedPipe {
		return openPipe(path)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	created := err == nil
	if errors.Is(err, fs.ErrExist) {
		f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	}
	if err != nil {
		return nil, err
	}
	return file{File: f, created: created}.locked()
}

// stream is a target that someone else opened, and will close.
type stream struct {
	io.Writer
	*promptFile
}

func (s stream) commit(moved func()) (io.Writer, error) { return inPieces(s.Writer, moved), nil }

func (stream) close(bool) error { return nil }

type file struct {
	*os.File
	created bool
	keep    bool // it has contents, which commit leaves
}

// locked keeps a command that is started twice from emptying its own recording.
func (f file) locked() (Target, error) {
	if !tryLock(f.File) {
		return nil, errors.Join(errors.New("another instance is writing "+f.Name()), f.Close())
	}
	return f, nil
}

func (f file) commit(moved func()) (io.Writer, error) {
	info, err := f.Stat()
	if err == nil && info.Mode().IsRegular() && !f.keep {
		err = f.Truncate(0)
	}
	return inPieces(f.File, moved), err
}

func (f file) close(committed bool) error {
	if err := f.Close(); err != nil || committed || !f.created {
		return err
	}
	return os.Remove(f.Name())
}

// pipe is a named pipe. Opening one blocks until it has a reader, so the instance
// starts meanwhile.
type pipe struct {
	opened chan struct{}
	file   *os.File // valid once opened is closed, as are the rest
	prompt *promptFile
	err    error
}

func openPipe(path string) (Target, error) {
	p := &pipe{opened: make(chan struct{})}
	go func() {
		defer close(p.opened)
		p.file, p.err = os.OpenFile(path, os.O_WRONLY, 0)
		p.prompt = newPromptFile(p.file, true)
	}()
	select {
	case <-p.opened:
		return p, p.err
	case <-time.After(100 * time.Millisecond): // A refusal would have come by now.
		return p, nil
	}
}

func (p *pipe) Write(b []byte) (int, error) {
	if <-p.opened; p.err != nil {
		return 0, p.err
	}
	return p.file.Write(b)
}

func (p *pipe) writeNow(b []byte) int {
	if p.awaitsReader() {
		return 0
	}
	return p.prompt.writeNow(b)
}

func (p *pipe) commit(moved func()) (io.Writer, error) { return inPieces(p, moved), nil }

func (p *pipe) awaitsReader() bool {
	select {
	case <-p.opened:
		return false
	default:
		return true
	}
}

func (p *pipe) close(bool) error {
	if p.awaitsReader() || p.file == nil {
		return nil
	}
	return p.file.Close()
}
