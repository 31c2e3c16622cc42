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

func TestTheCommandsPackagesImportOnlyLowerOnes(t *testing.T) {
	const internal = "github.com/tapmld/tapmld/cmd/tapmld/internal/"
	layers := map[string]int{
		"control": 1, "joins": 1, "lines": 1,
		"joins/table": 2, "report": 2, "traffic": 2,
		"demo": 3, "service": 3,
		"host": 4, "proxy": 4,
		"cli": 5, "debian": 6,
	}
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./internal/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range strings.Split(strings.TrimSpace(string(out)), "\n") {
		paths := strings.Fields(line)
		name := strings.TrimPrefix(paths[0], internal)
		if layers[name] == 0 {
			t.Errorf("%s has no place among the layers", name)
		}
		for _, path := range paths[1:] {
			if other, ours := strings.CutPrefix(path, internal); ours && layers[other] >= layers[name] {
				t.Errorf("%s imports %s", name, other)
			}
		}
	}
}
