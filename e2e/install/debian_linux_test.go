package install

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
)

// need skips a test whose programs are missing, but not in CI.
func need(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil && os.Getenv("CI") != "" {
			t.Fatal(err)
		} else if err != nil {
			t.Skip(err)
		}
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

// checkPackage unpacks this machine's package from dist, and installs nothing.
func checkPackage(t *testing.T, dist string) {
	need(t, "dpkg-deb")
	for _, arch := range []string{"amd64", "arm64"} {
		if got := run(t, dist, "dpkg-deb", "--field", "tapmld_1.2.3_"+arch+".deb", "Architecture"); got != arch {
			t.Errorf("the package for %s is for %s", arch, got)
		}
	}
	root := filepath.Join(t.TempDir(), "root")
	run(t, dist, "dpkg-deb", "--raw-extract", "tapmld_1.2.3_"+runtime.GOARCH+".deb", root)
	for name, check := range map[string]func(*testing.T, string){
		"runs the demo":                func(t *testing.T, root string) { wantDemo(t, root+"/usr/bin/tapmld") },
		"has the help as man pages":    checkManPages,
		"completes in each shell":      checkCompletions,
		"has a valid unit":             checkUnit,
		"has valid examples in /etc":   checkConffile,
		"starts and enables no daemon": checkNothingStarts,
	} {
		t.Run(name, func(t *testing.T) { check(t, root) })
	}
}

func checkManPages(t *testing.T, root string) {
	need(t, "man", "groff")
	for _, command := range []string{"", "run", "proxy", "show", "send", "demo"} {
		name := strings.TrimSuffix("tapmld-"+command, "-")
		page := run(t, root, "LC_ALL=C.UTF-8", "MANWIDTH=80", "man", "--warnings", "-M", root+"/usr/share/man", name)
		if strings.Contains(page, "warning:") {
			t.Errorf("man warns of %s:\n%s", name, page)
		}
		page = strings.Join(strings.Fields(page), "") // A line may break anywhere.
		help := run(t, root, append([]string{root + "/usr/bin/tapmld", "help"}, strings.Fields(command)...)...)
		lines := regexp.MustCompile(`(?m)^ +(-|tapmld |sudo ).*$`).FindAllString(help, -1)
		for _, line := range append(lines, strings.Split(help, "\n\n")[0]) {
			if !strings.Contains(page, strings.Join(strings.Fields(line), "")) {
				t.Errorf("the man page %s lacks %q", name, line)
			}
		}
	}
}

func checkCompletions(t *testing.T, root string) {
	need(t, "bash", "zsh", "fish")
	for _, c := range []struct{ shell, script, want string }{
		{"bash", "source usr/share/bash-completion/completions/tapmld; complete -p tapmld", "__start_tapmld"},
		{"zsh", "fpath+=$PWD/usr/share/zsh/vendor-completions; autoload compinit; compinit -uD; autoload +X $_comps[tapmld] && echo $_comps[tapmld]", "_tapmld"},
		{"fish", "source usr/share/fish/vendor_completions.d/tapmld.fish; complete -C 'tapmld proxy --upst'", "--upstream"},
	} {
		out := run(t, root, "HOME="+t.TempDir(), "PATH="+root+"/usr/bin:"+os.Getenv("PATH"), c.shell, "-c", c.script)
		if !strings.Contains(out, c.want) {
			t.Errorf("%s says %q, want %q", c.shell, out, c.want)
		}
	}
}

// checkUnit points the unit at the unpacked binary, which systemd-analyze looks for.
func checkUnit(t *testing.T, root string) {
	need(t, "systemd-analyze", "man")
	unit := read(t, root, "usr/lib/systemd/system/tapmld.service")
	if !strings.Contains(unit, "\nExecStart=/usr/bin/tapmld proxy --config /etc/tapmld/proxy.conf\n") {
		t.Errorf("the unit is:\n%s", unit)
	}
	path := filepath.Join(t.TempDir(), "tapmld.service")
	must(t, os.WriteFile(path, []byte(strings.ReplaceAll(unit, "=/usr/bin/", "="+root+"/usr/bin/")), 0o644))
	// It exits with 0 after a line that it does not know, but names the file.
	if out := run(t, root, "MANPATH="+root+"/usr/share/man", "systemd-analyze", "verify", path); strings.Contains(out, "tapmld") {
		t.Errorf("systemd-analyze says:\n%s", out)
	}
	restarts := regexp.MustCompile(`(?m)^Restart.*$`)
	got, want := restarts.FindAllString(unit, -1), restarts.FindAllString(read(t, checkout(t), "docs/tapmld.service"), -1)
	if strings.Join(got, " ") != strings.Join(want, " ") {
		t.Errorf("the unit has %q, and the manual's has %q", got, want)
	}
}

func checkConffile(t *testing.T, root string) {
	if got := read(t, root, "DEBIAN/conffiles"); strings.TrimSpace(got) != "/etc/tapmld/proxy.conf" {
		t.Errorf("the conffiles are %q", got)
	}
	text := read(t, root, "etc/tapmld/proxy.conf")
	if active := regexp.MustCompile(`(?m)^[^#\n].*`).FindString(text); active != "" {
		t.Errorf("the line %q is no comment", active)
	}
	path := filepath.Join(t.TempDir(), "proxy.conf")
	must(t, os.WriteFile(path, []byte(regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(text, "$1")), 0o600))
	run(t, root, root+"/usr/bin/tapmld", "proxy", "--config", path, "--check")
}

func checkNothingStarts(t *testing.T, root string) {
	starts := regexp.MustCompile(`(?m)^[^#\n]*\s(start|restart|reload-or-restart|enable|preset)\s`)
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Type() == fs.ModeSymlink:
			t.Errorf("%s is a link, which may enable the unit", path)
		case filepath.Dir(path) == root+"/DEBIAN" && starts.MatchString(read(t, path)):
			t.Errorf("%s starts or enables something", path)
		}
		return nil
	}))
}
