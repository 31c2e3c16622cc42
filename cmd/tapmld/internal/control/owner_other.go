//go:build !unix

package control

import "syscall"

// No instance can run here, so there is no directory to trust.

func isOurs(string) bool { return false }

func restrict(string, string, syscall.RawConn) error { return nil }
