package host

import (
	"bytes"
	"errors"
	"log/slog"
	"unicode"
	"unicode/utf8"
)

const terminalHint = "name a file, or pipe the stream to a player, as in --output - | mpv -"

// terminal keeps binary data and escape sequences off the screen. Text, such as what
// tapmld send sends, may go there.
type terminal struct{ fail func(error) }

func newTerminal(log *slog.Logger, fail func(error)) *terminal {
	log.Warn("--output is a terminal, which takes only text", "hint", terminalHint)
	return &terminal{fail}
}

// admits ends the instance if payload is not text. Zeros may pad it.
func (t *terminal) admits(payload []byte) bool {
	text := bytes.TrimRight(payload, "\x00")
	if utf8.Valid(text) && !bytes.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && r != '\n' && r != '\r' && r != '\t' }) {
		return true
	}
	t.fail(errors.New("--output is a terminal, and the stream is binary; " + terminalHint))
	return false
}
