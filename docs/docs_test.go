// Package docs holds the manual, and the tests that keep it true.
package docs

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// find returns the first group of each match of pattern in the file.
func find(t *testing.T, path, pattern string) (found []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range regexp.MustCompile(pattern).FindAllSubmatch(text, -1) {
		found = append(found, string(match[1]))
	}
	return found
}

func TestEachRuleNamesTestsThatExist(t *testing.T) {
	exists := map[string]bool{}
	err := filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			for _, name := range find(t, path, `(?m)^func (Test\w+)\(t \*testing\.T\)`) {
				exists[name] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range []string{"conformance.md", "host.md", "vpn.md"} {
		named := find(t, page, "`(Test\\w+)`")
		if len(named) == 0 {
			t.Errorf("%s names no test", page)
		}
		for _, name := range named {
			if !exists[name] {
				t.Errorf("%s: %s does not exist", page, name)
			}
		}
	}
	for _, row := range find(t, "conformance.md", `(?m)^(\| .*)$`) {
		if !strings.Contains(row, "`Test") && !strings.HasSuffix(row, "| test |") {
			t.Errorf("no test for %s", row)
		}
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages, err := filepath.Glob("*.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range append(pages, "../README.md") {
		for _, link := range find(t, page, `\]\(([^):]+)\)`) {
			file, anchor, _ := strings.Cut(link, "#")
			target := filepath.Join(filepath.Dir(page), file)
			if file == "" {
				target = page
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && find(t, target, `(?im)^#+ (`+strings.ReplaceAll(anchor, "-", "[ -]")+`)$`) == nil {
				t.Errorf("%s: no heading for %s", page, link)
			}
		}
	}
}
