//go:build !linux

package proxy

// Only on Linux can a device be a link.

func deviceIndex(string) int { return 0 }

func hasLostName(string, int) bool { return false }
