package cli

import (
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
)

func TestOnlyARunToRegularFilesHoldsDatagramsBackByDefault(t *testing.T) {
	dir := t.TempDir()
	file, err := os.Create(dir + "/old")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for _, c := range []struct {
		line   string
		stdout io.Writer
		want   time.Duration
	}{
		{"", file, 0},
		{"--output DIR/new", nil, fileBatch},
		{"--output DIR/old --output-dir DIR/d", nil, fileBatch},
		{"--output-dir DIR/d", nil, fileBatch},
		{"--output -", file, fileBatch},
		{"--output - --output-dir DIR/d", io.Discard, 0},
		{"--output " + os.DevNull, nil, 0},
		{"--output DIR/new --pcap DIR/p", nil, 0},
		{"--output DIR/new --batch 0", nil, 0},
		{"--output - --batch 2ms", io.Discard, 2 * time.Millisecond},
	} {
		cmd, f := new(cobra.Command), new(runFlags)
		cmd.SetOut(c.stdout)
		f.register(cmd)
		if err = cmd.ParseFlags(strings.Fields("--tap tap0 " + strings.ReplaceAll(c.line, "DIR", dir))); err == nil {
			err = f.resolve(cmd)
		}
		if err != nil || f.config.Batch != c.want {
			t.Errorf("%q: got %v (%v), want %v", c.line, f.config.Batch, err, c.want)
		}
	}
	for _, line := range []string{"run --tap tap0 --batch 10", "proxy --downstream x --batch -1ms"} {
		if status, _, stderr := run(strings.Fields(line)...); status != 2 || !strings.Contains(stderr, "from 0 to 100ms") {
			t.Errorf("%q: status %d, %s", line, status, stderr)
		}
	}
}
