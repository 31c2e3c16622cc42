package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/lines"
)

// This file reads the file of --config. Its format is stored: what testdata/*.conf holds
// must always mean the same.

const maxConfigSize = 4 << 20

// use is one use of a flag.
type use struct {
	flag, value string
	line        int // in the file; zero on the command line
}

// commandLineOnly is the flags that a file cannot have.
var commandLineOnly = []string{"config", "check", "help"}

var (
	comment = regexp.MustCompile(`(^|[\s\p{Zs}])#.*`)

	// quoted has no escapes, so that a Windows path stays as it is.
	quoted = regexp.MustCompile(`^(?:"([^"]*)"|'([^']*)'|“([^”]*)”|‘([^’]*)’)[\s\p{Zs}]*(?:#.*)?$`)
)

// readConfig returns the uses in a file, each of which is of one of the flags.
func readConfig(path string, flags *pflag.FlagSet) ([]use, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, failed(fmt.Errorf("--config: %w", err))
	}
	defer file.Close()
	bounded := &io.LimitedReader{R: file, N: maxConfigSize + 1}
	text, err := lines.NewReader(bounded)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var uses []use
	for {
		var u use
		line, err := text.Next()
		switch {
		case bounded.N == 0:
			return nil, fmt.Errorf("%s is over %d MiB, the limit for --config", path, maxConfigSize>>20)
		case errors.Is(err, io.EOF):
			return uses, nil
		case errors.As(err, new(*os.PathError)):
			return nil, failed(fmt.Errorf("--config: %w", err))
		case err == nil:
			u, err = parseUse(line, flags)
		}
		if u.line = text.Number(); err != nil {
			return nil, u.locate(path, err)
		} else if u.flag != "" {
			uses = append(uses, u)
		}
	}
}

// locate puts the place of u in front of err.
func (u use) locate(path string, err error) error {
	if u.line == 0 {
		return err
	}
	return fmt.Errorf("%s:%d: %w", path, u.line, err)
}

// parseUse returns the zero use for a line that has none.
func parseUse(line string, flags *pflag.FlagSet) (use, error) {
	line = strings.TrimFunc(line, isBlank)
	name, _, hasValue := strings.Cut(comment.ReplaceAllString(line, ""), "=")
	if name == "" && !hasValue {
		return use{}, nil
	}
	flag, err := findFlag(strings.TrimFunc(name, isBlank), flags)
	switch {
	case err != nil:
		return use{}, err
	case hasValue:
		value, err := parseValue(line[len(name)+1:])
		return use{flag: flag.Name, value: value}, err
	case flag.NoOptDefVal == "":
		return use{}, fmt.Errorf("%s needs a value, as in %[1]s=VALUE", flag.Name)
	}
	return use{flag: flag.Name, value: flag.NoOptDefVal}, nil
}

// isBlank includes what cannot be seen, and the mark with which DOS ends a file.
func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == '\x1a' }

func findFlag(name string, flags *pflag.FlagSet) (*pflag.Flag, error) {
	lower := strings.ToLower(name)
	if slices.Contains(commandLineOnly, lower) {
		return nil, fmt.Errorf("--%s can only be on the command line", lower)
	} else if flag := flags.Lookup(lower); flag != nil {
		return flag, nil
	}
	words := strings.FieldsFunc(strings.ReplaceAll(lower, "_", "-"), func(r rune) bool { return r == ':' || isBlank(r) })
	if len(words) > 0 {
		if like := flags.Lookup(strings.TrimLeft(words[0], "-–—")); like != nil && like.NoOptDefVal != "" {
			return nil, fmt.Errorf("%.60q is not a flag's name; write %s, on a line of its own", name, like.Name)
		} else if like != nil {
			return nil, fmt.Errorf("%.60q is not a flag's name; write %s=VALUE", name, like.Name)
		}
	}
	return nil, fmt.Errorf("there is no flag %.60q", name)
}

func parseValue(text string) (string, error) {
	value := strings.TrimFunc(comment.ReplaceAllString(text, ""), isBlank)
	if parts := quoted.FindStringSubmatch(strings.TrimFunc(text, isBlank)); parts != nil {
		value = strings.Join(parts[1:], "")
	} else if strings.IndexAny(value, `"'“‘`) == 0 {
		return "", errors.New("the value starts with a quote, and does not end with one")
	}
	if strings.ContainsFunc(value, func(r rune) bool { return r == unicode.ReplacementChar || r == 0 }) {
		return "", fmt.Errorf("%.60q is not Unicode text; save the file as UTF-8", value)
	}
	return value, nil
}
