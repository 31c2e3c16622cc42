package traffic

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAFileThatAScriptHoldsWithFlockIsOpened(t *testing.T) {
	held, err := os.Create(t.TempDir() + "/file")
	must(t, err)
	defer held.Close()
	must(t, unix.Flock(int(held.Fd()), unix.LOCK_EX))
	target, err := OpenFile(held.Name(), nil)
	must(t, err)
	must(t, target.close(false))
}
