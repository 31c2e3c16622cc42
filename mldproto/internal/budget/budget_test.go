package budget

import "testing"

const total = 200 << 20

// fill returns what an account can take.
func fill(a *Account) (held int64) {
	for held <= total && a.Take(1024) {
		held += 1024
	}
	return held
}

func TestLargeAccountsLeaveRoomForModestOnesAndThoseAShareForEach(t *testing.T) {
	b := New(total)
	first := b.Open()
	if large, next := fill(first), fill(b.Open()); large != total/20*17 || next != modest {
		t.Errorf("the first account got %d bytes, and the next %d", large, next)
	}
	for got := int64(modest); got > Share; {
		got = fill(b.Open())
	}
	for i := range total/10/Share - 1 {
		if got := fill(b.Open()); got != Share {
			t.Fatalf("account %d got %d bytes", i, got)
		}
	}
	if b.Open().Take(1) {
		t.Error("the budget was overdrawn")
	}
	if first.Close(); first.Take(1) || fill(b.Open()) < total/2 {
		t.Error("a closed account still holds memory")
	}
}

func TestMakeRoomLetsOneAccountHoldSoMuch(t *testing.T) {
	b := New(1 << 20)
	if b.MakeRoom(1e9); !b.Open().Take(1e9) {
		t.Error("the account was refused")
	}
}
