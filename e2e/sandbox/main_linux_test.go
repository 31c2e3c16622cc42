package sandbox

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// builtVariable names the folder that holds runsc and the guest.
const builtVariable = "TAPMLD_E2E_SANDBOX"

// unavailable is why no test can run here, if so.
var unavailable error

// TestMain builds runsc and the guest, which may need the network, and then runs the
// tests again in a namespace.
func TestMain(m *testing.M) {
	if !lab.IsIsolated() {
		unavailable = checkMachine()
	}
	if lab.IsIsolated() || unavailable != nil {
		m.Run()
	} else if err := buildAndRun(); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func checkMachine() error {
	if os.Geteuid() != 0 {
		return errors.New("runsc needs root to give a sandbox a network")
	}
	if err := lab.Isolated("-test.list=^$").Run(); err != nil {
		return fmt.Errorf("no network namespace: %w", err)
	}
	return lookFor("make", "patch", "cc")
}

func buildAndRun() error {
	dir, err := os.MkdirTemp("", "tapmld-sandbox")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	tests := lab.Isolated(os.Args[1:]...)
	tests.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS // runsc makes mounts.
	for _, cmd := range []*exec.Cmd{
		exec.Command("make", "-s", "-C", "../..", "runsc", "DIST="+dir),
		exec.Command("go", "build", "-trimpath", "-o", filepath.Join(dir, "guest"), "./guest"),
		tests,
	} {
		cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", builtVariable+"="+dir)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		if err := cmd.Run(); err != nil {
			return fmt.Errorf("%s: %w", cmd.Args[0], err)
		}
	}
	return nil
}

func built(name string) string { return filepath.Join(os.Getenv(builtVariable), name) }

// begin starts a test, which runs beside the others. One that cannot run here is
// skipped, and in CI fails.
func begin(t *testing.T, programs ...string) {
	t.Helper()
	missing := cmp.Or(unavailable, lookFor(programs...))
	switch {
	case missing == nil:
		t.Parallel()
	case os.Getenv("CI") == "":
		t.Skip("cannot run here:", missing)
	default:
		t.Fatal("cannot run, and CI may not skip:", missing)
	}
}

func lookFor(programs ...string) error {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			return err
		}
	}
	return nil
}

func equal(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
