// Debian writes the parts of the Debian package that come from the command line: man
// pages and completions. "make dist" runs it, and nfpm.yaml lists the other parts.
package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/cli"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("give a directory and a version")
	}
	if err := write(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func write(dir, version string) error {
	root := cli.NewRoot(io.Discard, io.Discard)
	for _, cmd := range append([]*cobra.Command{root}, root.Commands()...) {
		if err := writeCompressed(filepath.Join(dir, pageName(cmd)+".1.gz"), manPage(cmd, version)); err != nil {
			return err
		}
	}
	return errors.Join(
		root.GenBashCompletionFileV2(filepath.Join(dir, "bash"), true),
		root.GenZshCompletionFile(filepath.Join(dir, "zsh")),
		root.GenFishCompletionFile(filepath.Join(dir, "fish"), true),
	)
}

func writeCompressed(path, text string) error {
	var packed bytes.Buffer
	w, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression) // The level is valid.
	_, err := io.WriteString(w, text)
	return errors.Join(err, w.Close(), os.WriteFile(path, packed.Bytes(), 0o644))
}
