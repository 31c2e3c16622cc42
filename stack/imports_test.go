package stack_test

import (
	"go/build"
	"path/filepath"
	"strings"
	"testing"
)

const module = "github.com/tapmld/tapmld/"

// outsideImports returns what a package and the module's packages under it
// import from other modules.
func outsideImports(t *testing.T, dir string) (outside []string) {
	t.Helper()
	pkg, err := build.ImportDir(filepath.Join("..", dir), 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range pkg.Imports {
		if own, ok := strings.CutPrefix(path, module); ok {
			outside = append(outside, outsideImports(t, own)...)
		} else if host, _, _ := strings.Cut(path, "/"); strings.Contains(host, ".") {
			outside = append(outside, path)
		}
	}
	return outside
}

func TestTheLibraryImportsOnlyGVisor(t *testing.T) {
	for _, path := range outsideImports(t, "stack/vxlan") {
		if !strings.HasPrefix(path, "gvisor.dev/gvisor/") {
			t.Errorf("vxlan, stack or mldproto imports %s", path)
		}
	}
}
