package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

const binaryVariable = "TAPMLD_E2E_BINARY"

// unavailable is why no test can run here, if so.
var unavailable error

// TestMain builds the binary, then runs the tests again in a namespace.
func TestMain(m *testing.M) {
	switch {
	case os.Getenv(guestVariable) != "":
		os.Exit(runGuest())
	case lab.IsIsolated():
		unavailable = probe()
		os.Exit(m.Run())
	default:
		os.Exit(runIsolated(m))
	}
}

func runIsolated(m *testing.M) int {
	dir, err := os.MkdirTemp("", "tapmld-e2e")
	if err != nil {
		fmt.Println(err)
		return 1
	}
	defer os.RemoveAll(dir)
	binary := filepath.Join(dir, "tapmld")
	race := fmt.Sprint("-race=", os.Getenv("TAPMLD_E2E_RACE") == "1")
	build := exec.Command("go", "build", "-C", "..", race, "-o", binary, "./cmd/tapmld")
	if out, err := build.CombinedOutput(); err != nil {
		fmt.Printf("build tapmld: %v\n%s", err, out)
		return 1
	}

	child := lab.Isolated(os.Args[1:]...)
	child.Env = append(child.Env, binaryVariable+"="+binary, "GORACE=atexit_sleep_ms=0")
	child.Stdout, child.Stderr = os.Stdout, os.Stderr
	if err := child.Start(); err != nil {
		unavailable = fmt.Errorf("no network namespace: %w", err)
		return m.Run()
	}
	if child.Wait() != nil {
		return 1
	}
	return 0
}

func probe() error {
	tap, err := lab.OpenTAP("probe")
	if err != nil {
		return err
	}
	return errors.Join(tap.Close(), lab.AddBridge("fe80::1"))
}

// require skips a test that cannot run here, and in CI fails it.
func require(t *testing.T, missing error) {
	t.Helper()
	if missing != nil && os.Getenv("CI") != "" {
		t.Fatalf("cannot run, and CI may not skip: %v", missing)
	} else if missing != nil {
		t.Skipf("cannot run here: %v", missing)
	}
}
