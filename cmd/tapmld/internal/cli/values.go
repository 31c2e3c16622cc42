package cli

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
)

// checkPositive refuses zero too, which the library would take for the default.
func checkPositive(flags *pflag.FlagSet) (err error) {
	flags.Visit(func(flag *pflag.Flag) {
		kind, value := flag.Value.Type(), flag.Value.String()
		if (kind == "int" || kind == "uint16" || kind == "duration") && (value == "0" || value == "0s" || value[0] == '-') {
			err = fmt.Errorf("--%s must be above zero, not %s", flag.Name, value)
		}
	})
	return err
}

// checkDistinct keeps one of the instance's files from overwriting another.
func checkDistinct(paths ...string) error {
	for i, path := range paths {
		for _, other := range paths[:i] {
			if path != "" && other != "" && sameFile(path, other) {
				return fmt.Errorf("%s is given for two of --join-file, --output, --pcap and --control; each needs its own file", path)
			}
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil {
		return infoA.Mode().IsRegular() && os.SameFile(infoA, infoB)
	}
	return filepath.Clean(a) == filepath.Clean(b)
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
		return nil, fmt.Errorf("--mac: %q is not a unicast MAC address, such as 02:00:00:00:00:01", text)
	}
	return mac, nil
}

func parseAddress(text string) (netip.Prefix, error) {
	addressText, length, hasLength := strings.Cut(text, "/")
	a, err := joins.ParseAddress("address", addressText)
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
		return "", fmt.Errorf("--metrics: %q is neither a port nor HOST:PORT", text)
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
