package joins

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFileSize is far above what the default limit on groups needs.
const maxFileSize = 256 << 20

// ReadFile reads a join file: one [Join] a line, with # comments and blank
// lines, in UTF-8 or UTF-16. The error for a bad line starts with path:number.
func ReadFile(path string) ([]Join, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the join file: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the join file: %w", err)
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is over %d MiB; write ranges as GROUP+COUNT", path, maxFileSize>>20)
	}
	if data, _, err = transform.Bytes(unicode.BOMOverride(guessEncoding(data).NewDecoder()), data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}

	// A byte-order mark can sit anywhere once files have been concatenated.
	rest := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(data))
	var list []Join
	for number := 1; rest != ""; number++ {
		var line string
		line, rest, _ = strings.Cut(rest, "\n")
		if line, _, _ = strings.Cut(line, "#"); strings.TrimSpace(line) == "" {
			continue
		}
		j, err := Parse(line)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, number, err)
		}
		list = append(list, j)
	}
	return list, nil
}

// guessEncoding is for files with no byte-order mark. They start with an ASCII
// character, which in UTF-16 has a zero byte.
func guessEncoding(data []byte) encoding.Encoding {
	switch bytes.IndexByte(data[:min(2, len(data))], 0) {
	case 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	default:
		return unicode.UTF8
	}
}
