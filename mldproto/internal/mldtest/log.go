package mldtest

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/tapmld/tapmld/mldproto/internal/wire"
)

// Sent is a message with the time it left, from the start of the wait.
type Sent struct {
	*wire.Message
	After time.Duration
}

// Log is the messages that left during one wait.
type Log []Sent

// Texts returns the messages in the notation.
func (l Log) Texts() []string {
	texts := make([]string, len(l))
	for i, s := range l {
		texts[i] = Format(s.Message)
	}
	return texts
}

// Want fails the test unless just these messages left, in this order.
func (l Log) Want(t testing.TB, want ...string) {
	t.Helper()
	Equal(t, "messages", l.Texts(), want)
}

// Records returns the records of all the Reports.
func (l Log) Records() (all []wire.Record) {
	for _, s := range l {
		all = append(all, s.Records...)
	}
	return all
}

// Only returns the messages of one type.
func (l Log) Only(t wire.Type) Log {
	return slices.DeleteFunc(slices.Clone(l), func(s Sent) bool { return s.Type != t })
}

// Equal ends the test if got is not want. Nil and empty lists are equal.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{})); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

// Must ends the test at an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
