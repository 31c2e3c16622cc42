//go:build !linux

package e2e

import "testing"

func TestNeedsLinux(t *testing.T) { t.Skip("the e2e tests need Linux network namespaces") }
