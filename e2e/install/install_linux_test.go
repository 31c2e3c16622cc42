package install

import (
	"debug/elf"
	"debug/macho"
	"debug/pe"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/tapmld/tapmld"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func checkout(t *testing.T) string {
	t.Helper()
	dir, err := filepath.Abs("../..")
	must(t, err)
	return dir
}

// run returns a command's output. Leading arguments with = are its environment.
func run(t *testing.T, dir string, args ...string) string {
	t.Helper()
	name := slices.IndexFunc(args, func(arg string) bool { return !strings.Contains(arg, "=") })
	cmd := exec.Command(args[name], args[name+1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), args[:name]...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", args[name:], err, out)
	}
	return strings.TrimSpace(string(out))
}

// wantDemo runs the demo, which makes its own namespace or plays in memory.
func wantDemo(t *testing.T, binary string) {
	t.Helper()
	if out := run(t, t.TempDir(), binary, "demo"); !strings.HasSuffix(out, "just the wanted sources reached the host.") {
		t.Errorf("the demo says:\n%s", out)
	}
}

func TestDistBinariesAreStaticAndRunTheDemo(t *testing.T) {
	dist := t.TempDir()
	run(t, checkout(t), "make", "dist", "DIST="+dist, "VERSION=v1.2.3")
	t.Run("the Debian package", func(t *testing.T) { checkPackage(t, dist) })
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		binary := filepath.Join(dist, "tapmld-linux-"+arch)
		f, err := elf.Open(binary)
		must(t, err)
		if f.Machine != machine || f.Section(".interp") != nil || f.Section(".dynamic") != nil {
			t.Errorf("%s is for %v, or is not static", binary, f.Machine)
		}
		must(t, f.Close())
		if arch == runtime.GOARCH {
			wantDemo(t, binary)
			if version := run(t, dist, binary, "version"); !strings.HasPrefix(version, "tapmld v1.2.3 ") {
				t.Errorf("version %q", version)
			}
		}
	}

	// These are built, and not run.
	for arch, cpu := range map[string]macho.Cpu{"amd64": macho.CpuAmd64, "arm64": macho.CpuArm64} {
		f, err := macho.Open(filepath.Join(dist, "tapmld-darwin-"+arch))
		must(t, err)
		if must(t, f.Close()); f.Cpu != cpu {
			t.Errorf("the macOS binary for %s is for %v", arch, f.Cpu)
		}
	}
	f, err := pe.Open(filepath.Join(dist, "tapmld-windows-amd64.exe"))
	must(t, err)
	if must(t, f.Close()); f.Machine != pe.IMAGE_FILE_MACHINE_AMD64 {
		t.Errorf("the Windows binary is for machine %#x", f.Machine)
	}
}

// publish commits the checkout's files to a new repository, and returns the
// environment in which go fetches the module from there.
func publish(t *testing.T) []string {
	t.Helper()
	repository, root := t.TempDir(), checkout(t)
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		target := filepath.Join(repository, strings.TrimPrefix(path, root))
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name()[0] == '.' || entry.Name() == "dist"):
			return fs.SkipDir
		case entry.IsDir():
			return os.MkdirAll(target, 0o700)
		case entry.Name()[0] == '.' || !entry.Type().IsRegular():
			return nil
		}
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(target, data, 0o600)
	}))
	git := func(args ...string) {
		run(t, repository, append([]string{"GIT_CONFIG_GLOBAL=" + os.DevNull, "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"}, args...)...)
	}
	git("init", "--quiet", "--initial-branch", "main")
	git("add", "--all")
	git("commit", "--quiet", "--message", "Publish")

	// A module cache of its own keeps this version out of the user's. The other
	// modules come from the user's cache where they can.
	cache := "file://" + filepath.Join(run(t, root, "go", "env", "GOMODCACHE"), "cache", "download")
	return []string{
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
		"GIT_ALLOW_PROTOCOL=file", "GONOPROXY=" + module, "GONOSUMDB=*", "GOPROXY=" + cache + "," + run(t, root, "go", "env", "GOPROXY"),
		"GOMODCACHE=" + t.TempDir(), "GOFLAGS=-modcacherw -trimpath", "CGO_ENABLED=0", "GOWORK=off",
	}
}

func TestFromAGitURL(t *testing.T) {
	environment := publish(t)
	goTool := func(t *testing.T, dir string, args ...string) {
		t.Helper()
		run(t, dir, slices.Concat(environment, []string{"GOBIN=" + dir, "go"}, args)...)
	}

	t.Run("go install gives a binary that runs the demo", func(t *testing.T) {
		dir := t.TempDir()
		goTool(t, dir, "install", module+"/cmd/tapmld@main")
		wantDemo(t, filepath.Join(dir, "tapmld"))
	})

	t.Run("another module runs the README's example", func(t *testing.T) {
		readme, err := os.ReadFile(filepath.Join(checkout(t), "README.md"))
		must(t, err)
		snippet := regexp.MustCompile("(?s)```go\n(.*?)```").FindSubmatch(readme)
		if snippet == nil {
			t.Fatal("the README has no Go example")
		}
		program, err := os.ReadFile("testdata/readme.go.txt")
		must(t, err)
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, "main.go"), []byte(strings.Replace(string(program), "// README\n", string(snippet[1]), 1)), 0o600))
		goTool(t, dir, "mod", "init", "example.invalid/user")
		goTool(t, dir, "get", module+"/mldproto@main")
		goTool(t, dir, "build", "-mod=mod", "-o", "user", ".")
		if out := run(t, dir, "./user"); !strings.Contains(out, "hello from 2001:db8::a") {
			t.Errorf("the example prints %q", out)
		}
	})
}
