//go:build !linux

package traffic

import "os"

// promptFile takes nothing here, so all is written by a spool's goroutine.
type promptFile struct{}

func newPromptFile(*os.File, bool) *promptFile { return nil }

func (*promptFile) writeNow([]byte) int { return 0 }
