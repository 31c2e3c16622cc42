//go:build !unix

package control

import (
	"os"
	"path/filepath"
	"syscall"
)

// Windows has no modes. There the default directory is in the user's own profile,
// whose access list keeps other users out, and a socket inherits that list.

func defaultDirs() []string {
	local, err := os.UserCacheDir()
	if err != nil {
		return nil
	}
	return []string{filepath.Join(local, "tapmld")}
}

func isOurs(dir string) bool {
	info, err := os.Lstat(dir)
	return err == nil && info.IsDir()
}

func restrict(string, string, syscall.RawConn) error { return nil }

func makePrivate(string) error { return nil }
