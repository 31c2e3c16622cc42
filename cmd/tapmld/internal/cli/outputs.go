package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"

	"golang.org/x/term"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
)

var urlPattern = regexp.MustCompile(`(?i)^[a-z][a-z0-9+]+://`)

// checkNoURL refuses what other players would take for a place to stream to or from.
func (f namedFile) checkNoURL() error {
	if !urlPattern.MatchString(f.path) {
		return nil
	}
	hint := "give a path"
	switch f.flag {
	case "join-file":
		hint = "give a channel to --join, and download a playlist first, as in curl URL | tapmld run --join-file -"
	case "output":
		hint = "to receive that channel, give it to --join; to send the stream there, pipe it, as in --output - | ffmpeg -i - -c copy -f mpegts URL"
	}
	return fmt.Errorf("--%s: %s is a URL, and not a file; %s", f.flag, joins.Quote(f.path), hint)
}

// isTerminal reports whether path stands for stdout, and that is a terminal.
func isTerminal(path string, stdout io.Writer) bool {
	f, ok := stdout.(*os.File)
	if !ok {
		return false
	}
	own, err := f.Stat()
	if err != nil || own.Mode()&os.ModeCharDevice == 0 || !term.IsTerminal(int(f.Fd())) {
		return false
	}
	named, err := os.Stat(path)
	return path == traffic.Standard || err == nil && os.SameFile(own, named)
}

// onlyRegularFiles reports whether there is an output, and no reader waits at its other end.
func onlyRegularFiles(output, directory string, stdout io.Writer) bool {
	info, err := os.Stat(output)
	switch output {
	case "":
		return directory != ""
	case traffic.Standard:
		f, _ := stdout.(*os.File)
		info, err = f.Stat()
	}
	return errors.Is(err, os.ErrNotExist) || err == nil && info.Mode().IsRegular()
}
