package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	systemDir = "/run/tapmld"

	// maxPath is the shortest limit among the systems' socket addresses.
	maxPath = 103
)

// ErrInUse is for a path at which another instance listens.
var ErrInUse = errors.New("in use")

// DefaultPath returns the socket's path for an instance on the named link, and
// makes its directory.
func DefaultPath(link string) (string, error) {
	for _, dir := range defaultDirs() {
		if err := os.Mkdir(dir, 0o700); (err == nil || errors.Is(err, fs.ErrExist)) && isOurs(dir) {
			return filepath.Join(dir, link+".sock"), nil
		}
	}
	return "", fmt.Errorf("can use none of %s for the control socket; give a path with --control", strings.Join(defaultDirs(), ", "))
}

// discover returns the one live socket in dirs.
func discover(dirs []string) (string, error) {
	var live []string
	hint := "start one with: tapmld run --interface NAME, or name its socket with --control"
	for _, dir := range dirs {
		if dir != systemDir && !isOurs(dir) {
			continue // Anyone can make a directory in /tmp.
		}
		entries, err := os.ReadDir(dir)
		if errors.Is(err, fs.ErrPermission) {
			hint = "one that another user runs in " + dir + " needs sudo"
		}
		for _, entry := range entries {
			if path := filepath.Join(dir, entry.Name()); entry.Type() == fs.ModeSocket && !isRefused(knock(path)) {
				live = append(live, path)
			}
		}
	}
	switch len(live) {
	case 0:
		return "", errors.New("found no running instance; " + hint)
	case 1:
		return live[0], nil
	default:
		return "", fmt.Errorf("%d instances are running; choose with --control: %s", len(live), introduce(live))
	}
}

// asFile keeps package net from taking a path that starts with @ for an abstract
// socket, which anyone could use.
func asFile(path string) string {
	if strings.HasPrefix(path, "@") {
		return "./" + path
	}
	return path
}

func knock(path string) error {
	conn, err := net.DialTimeout("unix", asFile(path), time.Second)
	if err != nil {
		return err
	}
	return conn.Close()
}

// isRefused reports whether nothing listens at the address that was dialled. Windows
// has a number of its own for that.
func isRefused(err error) bool {
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.Errno(10061))
}

// Vacate makes sure that a socket can be put at path. It removes a socket that
// a dead instance left, and nothing else.
func Vacate(path string) error {
	if len(path) > maxPath {
		return fmt.Errorf("the control socket's path is %d bytes long; give --control one of at most %d", len(path), maxPath)
	}
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return fmt.Errorf("no directory for the control socket: %w", err)
		}
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket; give --control another path", path)
	case !isRefused(knock(path)):
		return fmt.Errorf("the control socket %s is %w; stop that instance, or give --control another path", path, ErrInUse)
	}
	return os.Remove(path)
}

// Open listens at path, for this user alone. Closing the listener removes the
// socket.
func Open(ctx context.Context, path string) (net.Listener, error) {
	if err := Vacate(path); err != nil {
		return nil, err
	}
	listener, err := (&net.ListenConfig{Control: restrict}).Listen(ctx, "unix", asFile(path))
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	if err := makePrivate(path); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}
