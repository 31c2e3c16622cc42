package traffic

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
)

// maxOpenFiles stays well under the usual limit on descriptors. Past it, a file is
// closed to make room, and opened again when it has more to take.
const maxOpenFiles = 200

// channelKey is a group and a port.
type channelKey [16 + 2]byte

// Label goes in front of each payload that is put in a directory's spool.
type Label [len(channelKey{}) + 2]byte

// NewLabel returns the label for a payload that came to a group and port.
func NewLabel(to netip.AddrPort, size int) (l Label) {
	*(*[16]byte)(l[:]) = to.Addr().As16()
	binary.BigEndian.PutUint16(l[16:], to.Port())
	binary.BigEndian.PutUint16(l[18:], uint16(size))
	return l
}

// name has no colon, which Windows forbids and players take for a protocol.
func (k channelKey) name() string {
	group := netip.AddrFrom16([16]byte(k[:])).String()
	return fmt.Sprintf("%s_%d", strings.ReplaceAll(group, ":", "-"), binary.BigEndian.Uint16(k[16:]))
}

// directory appends labelled payloads to a file for each group and port.
type directory struct {
	path    string
	created bool
	open    map[channelKey]*channelFile
	written []*channelFile // those with something buffered
	moved   func()
}

type channelFile struct {
	*bufio.Writer
	file *os.File
}

// OpenDirectory makes the directory if need be, and checks that it takes files.
func OpenDirectory(path string) (Target, error) {
	_, err := os.Stat(path)
	d := &directory{path: path, created: errors.Is(err, fs.ErrNotExist), open: map[channelKey]*channelFile{}}
	if err := os.MkdirAll(path, 0o777); err != nil {
		return nil, err
	}
	probe, err := os.CreateTemp(path, ".tapmld")
	if err != nil {
		return nil, fmt.Errorf("cannot make a file in %s: %w", path, errors.Unwrap(err))
	}
	return d, cmp.Or(probe.Close(), os.Remove(probe.Name()))
}

func (d *directory) Write(batch []byte) (int, error) {
	for rest := batch; len(rest) > 0; {
		end := len(Label{}) + int(binary.BigEndian.Uint16(rest[len(channelKey{}):]))
		f, err := d.fileFor(channelKey(rest))
		if err != nil {
			return 0, err
		}
		if f.Buffered() == 0 {
			d.written = append(d.written, f)
		}
		if _, err := f.Write(rest[len(Label{}):end]); err != nil {
			return 0, err
		}
		rest = rest[end:]
	}
	for _, f := range d.written {
		if err := f.Flush(); err != nil {
			return 0, err
		}
	}
	d.written = d.written[:0]
	return len(batch), nil
}

func (d *directory) fileFor(key channelKey) (*channelFile, error) {
	if f := d.open[key]; f != nil {
		return f, nil
	}
	f, err := d.spare()
	if err != nil {
		return nil, err
	}
	if f.file, err = os.OpenFile(filepath.Join(d.path, key.name()), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666); err != nil {
		return nil, err
	}
	f.Reset(inPieces(f.file, d.moved))
	d.open[key] = f
	return f, nil
}

// spare returns a buffer with no file. At the limit it takes one at random: when
// channels take turns, the least recent is the very one that is needed next.
func (d *directory) spare() (*channelFile, error) {
	if len(d.open) >= maxOpenFiles {
		for key, f := range d.open {
			delete(d.open, key)
			return f, cmp.Or(f.Flush(), f.file.Close())
		}
	}
	return &channelFile{Writer: bufio.NewWriterSize(nil, 32<<10)}, nil
}

func (d *directory) commit(moved func()) (io.Writer, error) {
	d.moved = moved
	return d, nil
}

func (d *directory) close(committed bool) (err error) {
	for _, f := range d.open {
		err = cmp.Or(err, f.file.Close())
	}
	if d.created && !committed {
		return os.Remove(d.path)
	}
	return err
}
