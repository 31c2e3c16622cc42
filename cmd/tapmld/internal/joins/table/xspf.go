package table

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/lines"
)

const (
	maxXMLDepth = 32
	trackPath   = "/playlist/tracklist/track"
)

// xspf reads the XML playlist that VLC saves.
type xspf struct {
	*file
	unread string // of the last line
	size   int    // of what has been read since the last tag

	begun bool     // an element has opened
	path  []string // of each open element, like trackPath
	text  []byte   // since the last tag
	track entry
}

func readXSPF(f *file, first string) error {
	x := &xspf{file: f, unread: first + "\n"}
	decoder := xml.NewDecoder(x)
	// People leave a URL's & as it is, and the lines are UTF-8 whatever the file declares.
	decoder.Strict = false
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for {
		token, err := decoder.Token()
		switch token := token.(type) {
		case xml.StartElement:
			err = x.open(token.Name.Local)
		case xml.CharData:
			x.text = append(x.text, token...)
		case xml.EndElement:
			err = x.close()
		}
		var syntax *xml.SyntaxError
		switch {
		case errors.Is(err, io.EOF) && !x.begun:
			return errors.New("the XML has no playlist; start a title or a comment with #")
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, &syntax):
			return fmt.Errorf("the XML is not valid: %s", joins.Quote(syntax.Msg))
		case err != nil:
			return err
		}
	}
}

// Read gives the decoder a line at a time.
func (x *xspf) Read(p []byte) (int, error) {
	if x.unread == "" {
		line, err := x.next()
		if err != nil {
			return 0, err
		}
		x.unread = line + "\n"
	}
	n := copy(p, x.unread)
	if x.unread, x.size = x.unread[n:], x.size+n; x.size > lines.MaxLength {
		return 0, fmt.Errorf("an XML element is over %d MiB long", lines.MaxLength>>20)
	}
	return n, nil
}

func (x *xspf) open(name string) error {
	x.begun, x.text, x.size = true, x.text[:0], 0
	parent := ""
	switch depth := len(x.path); {
	case depth == maxXMLDepth:
		return fmt.Errorf("the XML is nested over %d deep", maxXMLDepth)
	case depth > 0:
		parent = x.path[depth-1]
	case !strings.EqualFold(name, "playlist"):
		return fmt.Errorf("the XML is %s, and not an XSPF playlist; export it as XSPF, M3U or CSV", joins.Quote(name))
	}
	x.path = append(x.path, parent+"/"+strings.ToLower(name[:min(len(name), len(trackPath))]))
	return nil
}

func (x *xspf) close() error {
	path, text := x.path[len(x.path)-1], strings.TrimSpace(string(x.text))
	x.path, x.text, x.size = x.path[:len(x.path)-1], x.text[:0], 0
	switch path {
	case trackPath + "/title":
		x.track.title = text
	case trackPath + "/location":
		// A track's locations are alternatives, so the first that names a group stands.
		if x.track.line == 0 || !namesGroup(unescaper.Replace(x.track.location)) {
			x.track.location, x.track.line = text, x.start
		}
	case trackPath:
		track := x.track
		x.track = entry{}
		return x.addEntry(track)
	}
	return nil
}
