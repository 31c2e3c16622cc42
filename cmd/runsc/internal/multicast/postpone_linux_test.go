package multicast

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

func TestPostponedWorkIsDoneOnceAndItsErrorEndsTheLoad(t *testing.T) {
	Postpone(func() error { return nil })
	Postpone(func() error { return unix.EEXIST })
	if first, second := FinishLoad(), FinishLoad(); !errors.Is(first, unix.EEXIST) || second != nil {
		t.Errorf("the errors are %v and %v", first, second)
	}
}
