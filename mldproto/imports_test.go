package mldproto_test

import (
	"go/build"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/mldproto/internal/mldtest"
)

const internal = "github.com/tapmld/tapmld/mldproto/internal/"

// mayImport is the layers, from the bottom up, each with the parts that it may
// use. Only those that name gvisor know netstack.
var mayImport = map[string]string{
	"addr":          "",
	"sched":         "",
	"fifo":          "",
	"budget":        "",
	"wire":          "addr",
	"filter":        "addr",
	"listener":      "addr sched wire filter",
	"router":        "addr sched budget wire filter",
	"proxy":         "addr budget wire filter router",
	"node":          "addr sched wire filter listener router proxy",
	"pump":          "sched gvisor",
	"netstack":      "addr sched wire filter node pump gvisor",
	"udp":           "addr fifo filter netstack gvisor",
	"forward/queue": "",
	"forward":       "addr sched budget proxy node netstack forward/queue gvisor",
}

// hasIO is the standard packages that no part without gvisor may use.
var hasIO = []string{"context", "io", "log", "log/slog", "net", "os", "syscall"}

func TestImportsPointOneWay(t *testing.T) {
	parts, err := fs.Glob(os.DirFS("internal"), "*")
	mldtest.Must(t, err)
	nested, err := fs.Glob(os.DirFS("internal"), "*/*/*.go")
	mldtest.Must(t, err)
	for _, file := range nested {
		parts = append(parts, filepath.ToSlash(filepath.Dir(file)))
	}
	for _, name := range slices.Compact(parts) {
		if name == "mldtest" || name == "model" { // These are test code.
			continue
		}
		text, known := mayImport[name]
		if !known {
			t.Errorf("%s has no place among the layers", name)
		}
		allowed := strings.Fields(text)
		pkg, err := build.ImportDir(filepath.Join("internal", name), 0)
		mldtest.Must(t, err)
		for _, path := range pkg.Imports {
			needs, _ := strings.CutPrefix(path, internal)
			if strings.HasPrefix(path, "gvisor.dev/") || slices.Contains(hasIO, path) {
				needs = "gvisor"
			} else if !strings.Contains(path, ".") {
				continue
			}
			if !slices.Contains(allowed, needs) {
				t.Errorf("%s imports %s", name, path)
			}
		}
	}
}
