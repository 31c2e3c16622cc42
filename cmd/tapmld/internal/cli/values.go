package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
)

// namedFile is a path with the flag that gave it.
type namedFile struct{ flag, path string }

// checkDistinct keeps each file that is written from being one of the others. Two
// inputs may be the same, unless they are standard input.
func checkDistinct(inputs []string, outputs ...namedFile) error {
	var seen []namedFile
	for i, path := range inputs {
		f := namedFile{"join-file", path}
		if err := f.checkNoURL(); err != nil {
			return err
		}
		if path != traffic.Standard {
			seen = append(seen, f)
		} else if slices.Contains(inputs[:i], path) {
			return errors.New("--join-file - is given twice, and standard input can be read only once")
		}
	}
	for _, f := range outputs {
		if f.path == "" {
			continue
		}
		if err := f.checkNoURL(); err != nil {
			return err
		}
		if f.path == traffic.Standard && (f.flag == "output" || f.flag == "pcap") {
			f.path = "/dev/stdout"
		}
		for _, other := range seen {
			if sameFile(f.path, other.path) {
				return fmt.Errorf("%s is given for both --%s and --%s; each needs its own file", f.path, other.flag, f.flag)
			}
		}
		seen = append(seen, f)
	}
	return nil
}

// sameFile lets two flags share /dev/null.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil && infoA.Mode()&fs.ModeCharDevice == 0 {
		return os.SameFile(infoA, infoB)
	}
	a, errA = filepath.Abs(a)
	b, errB = filepath.Abs(b)
	return errA == nil && errB == nil && a == b && a != os.DevNull
}

func parseEach[T any](flag string, texts []string, parse func(string) (T, error)) ([]T, error) {
	var values []T
	for _, text := range texts {
		value, err := parse(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		values = append(values, value)
	}
	return values, nil
}

func parseMAC(text string) (net.HardwareAddr, error) {
	if text == "" {
		return nil, nil
	}
	mac, err := net.ParseMAC(text)
	if err != nil || len(mac) != 6 || mac[0]&1 != 0 || [6]byte(mac) == [6]byte{} {
		return nil, fmt.Errorf("%q is not a unicast MAC address, such as 02:00:00:00:00:01", text)
	}
	return mac, nil
}

func parseAddress(text, link string) (netip.Prefix, error) {
	addressText, length, hasLength := strings.Cut(text, "/")
	a, err := joins.ParseAddress("address", addressText)
	if err == nil {
		a, err = a.WithZone(""), checkZone(a.Zone(), link)
	}
	switch {
	case err != nil:
		return netip.Prefix{}, err
	case a.IsMulticast():
		return netip.Prefix{}, fmt.Errorf("%v is a multicast address; join it with --join", a)
	case a.IsUnspecified() || a.IsLoopback():
		return netip.Prefix{}, fmt.Errorf("%v cannot be used on a link", a)
	case !hasLength:
		return netip.Prefix{}, fmt.Errorf("%v needs a prefix length, such as %[1]v/64", a)
	}
	p, err := netip.ParsePrefix(a.String() + "/" + length)
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("prefix length %q is not between 0 and 128", length)
	}
	return p, nil
}

// parseMetricsAddress opens the port to other machines only if it is given a host.
func parseMetricsAddress(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = "", text
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("--metrics: %q is neither a port nor HOST:PORT; a port is at most 65535", text)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port), nil
}

func newLogger(w io.Writer, levelText, format string) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(levelText)) != nil {
		return nil, fmt.Errorf("--log-level: %q is not debug, info, warn or error", levelText)
	}
	switch options := (&slog.HandlerOptions{Level: level}); format {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	default:
		return nil, fmt.Errorf("--log-format: %q is not text or json", format)
	}
}
