package main

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// The project's design names these three.
func TestTheBinaryIsBuiltOnItsThreePackages(t *testing.T) {
	list := exec.Command("go", "list", "-deps", ".")
	list.Env = append(os.Environ(), "GOOS=linux")
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{"gvisor.dev/gvisor/pkg/tcpip", "github.com/songgao/water", "golang.org/x/sys/unix"} {
		if !slices.Contains(strings.Fields(string(out)), path) {
			t.Errorf("the binary does not use %s", path)
		}
	}
}
