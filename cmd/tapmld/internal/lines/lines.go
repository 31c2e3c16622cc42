// Package lines reads text files as people and their editors save them. It knows nothing
// of what the lines say.
package lines

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// MaxLength holds a URL with more sources than a filter does. A comment may go on
// past it.
const MaxLength = 1 << 20

var byteOrderMark = []byte("\ufeff")

// ErrNotText comes from [NewReader].
var ErrNotText = errors.New("it is a spreadsheet or an archive, not text")

// Reader reads text in any Unicode encoding and with any line ending, in constant
// memory. Bytes of a legacy code page become U+FFFD, which no address contains.
type Reader struct {
	in     *bufio.Reader
	line   []byte
	number int
	again  []string // Next is to return these once more
}

// NewReader tells the encoding from the first bytes of r.
func NewReader(r io.Reader) (*Reader, error) {
	raw := bufio.NewReader(r)
	start, _ := raw.Peek(4) // An error comes again with the first line.
	if string(start) == "PK\x03\x04" || string(start) == "\xd0\xcf\x11\xe0" {
		return nil, ErrNotText
	}
	return &Reader{in: bufio.NewReaderSize(transform.NewReader(raw, decoderFor(start)), 64<<10)}, nil
}

// decoderFor guesses the encoding of a file that has no byte-order mark from its
// first character, which is ASCII and so has a zero byte in UTF-16.
func decoderFor(start []byte) transform.Transformer {
	guess := unicode.UTF8
	switch zero := bytes.IndexByte(start, 0); {
	case string(start) == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM).NewDecoder()
	case string(start) == "\xff\xfe\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM).NewDecoder()
	case zero == 0:
		guess = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case zero == 1:
		guess = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return unicode.BOMOverride(guess.NewDecoder())
}

// Number returns that of the last line that Next returned, from 1 up.
func (l *Reader) Number() int { return l.number }

// Unread has Next return its last lines again, which the caller has kept.
func (l *Reader) Unread(last []string) {
	l.again, l.number = append(last, l.again...), l.number-len(last)
}

// Next returns a line without its ending, or io.EOF.
func (l *Reader) Next() (string, error) {
	l.number++
	if len(l.again) > 0 {
		line := l.again[0]
		l.again = l.again[1:]
		return line, nil
	}
	l.line = l.line[:0]
	for {
		if _, err := l.in.Peek(1); errors.Is(err, io.EOF) && len(l.line) > 0 {
			break
		} else if errors.Is(err, io.EOF) {
			l.number--
			return "", err
		} else if err != nil {
			return "", err
		}
		chunk, _ := l.in.Peek(l.in.Buffered())
		end := bytes.IndexAny(chunk, "\r\n")
		if end >= 0 {
			chunk = chunk[:end]
		}
		if len(l.line) <= MaxLength {
			l.line = append(l.line, chunk...)
		}
		_, _ = l.in.Discard(len(chunk)) // It is buffered.
		if len(l.line) > MaxLength && bytes.IndexByte(l.line, '#') < 0 {
			return "", fmt.Errorf("the line is over %d MiB long", MaxLength>>20)
		}
		if end >= 0 {
			l.skipEnding()
			break
		}
	}
	// A byte-order mark can sit anywhere once files have been concatenated.
	if bytes.Contains(l.line, byteOrderMark) {
		l.line = bytes.ReplaceAll(l.line, byteOrderMark, nil)
	}
	return string(l.line), nil
}

func (l *Reader) skipEnding() {
	if b, _ := l.in.ReadByte(); b == '\n' {
		return
	}
	for _, rest := range []string{"\n", "\r\n"} {
		if ahead, _ := l.in.Peek(len(rest)); string(ahead) == rest {
			_, _ = l.in.Discard(len(rest)) // It is buffered.
			return
		}
	}
}
