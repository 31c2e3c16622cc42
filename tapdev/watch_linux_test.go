package tapdev

import (
	"errors"
	"os"
	"testing"
	"time"
)

func TestThePollerKnowsADescriptorOnlyWhileSomeoneWaitsForIt(t *testing.T) {
	isWatched := func(d descriptor) bool { return d.SetReadDeadline(time.Time{}) == nil }
	near, far, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	own, err := unwatched(descriptorOf(near))
	if err != nil || isWatched(own) || isWatched(descriptorOf(near)) {
		t.Fatalf("it is still watched, error %v", err)
	}
	defer own.Close()
	w := watch{of: own}
	copied, _ := w.acquire()
	_, _ = w.acquire()
	for _, want := range []bool{true, false} {
		if w.release(); isWatched(copied) != want {
			t.Errorf("with %d users, watched is %t", w.users, !want)
		}
	}
	w.close()
	if _, err := w.acquire(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a closed watch gives the error %v", err)
	}
}
