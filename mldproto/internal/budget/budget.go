// Package budget shares an amount of memory among the links of a proxy. It counts
// bytes, and knows nothing of what they hold.
//
// Most of the budget goes to whoever asks first. The rest is kept for accounts that
// hold little, so that no number of large ones can shut a small one out.
package budget

import "sync"

// Share is what each account is sure of, while there are no more accounts than a tenth
// of the budget has shares.
const Share = 32 << 10

// modest is the most that an account may hold and still draw on the next twentieth.
const modest = 1 << 20

// Budget is safe for concurrent use.
type Budget struct {
	mu          sync.Mutex
	total, used int64
}

// New returns a budget of so many bytes.
func New(total int64) *Budget { return &Budget{total: total} }

// MakeRoom raises the budget, if one account alone could not hold so many bytes.
func (b *Budget) MakeRoom(bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total = max(b.total, (bytes/17+1)*20)
}

// ceilingLocked returns how full the budget may get, for an account that holds so much.
func (b *Budget) ceilingLocked(held int64) int64 {
	switch twentieth := b.total / 20; {
	case held <= Share:
		return b.total
	case held <= modest:
		return 18 * twentieth
	default:
		return 17 * twentieth
	}
}

// Account is what one link holds. It is safe for concurrent use. A nil account has no
// limit.
type Account struct {
	budget *Budget
	held   int64
	closed bool
}

// Open returns an account that holds nothing.
func (b *Budget) Open() *Account { return &Account{budget: b} }

// Take reports whether the account may hold so many bytes more, and counts them if so.
func (a *Account) Take(bytes int64) bool {
	if a == nil || bytes == 0 {
		return true
	}
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.closed || b.used+bytes > b.ceilingLocked(a.held+bytes) {
		return false
	}
	a.held, b.used = a.held+bytes, b.used+bytes
	return true
}

// Give hands bytes back.
func (a *Account) Give(bytes int64) {
	if a == nil || bytes == 0 {
		return
	}
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	a.giveLocked(bytes)
}

// Close hands all back, for good.
func (a *Account) Close() {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	a.giveLocked(a.held)
	a.closed = true
}

func (a *Account) giveLocked(bytes int64) {
	bytes = min(bytes, a.held)
	a.held, a.budget.used = a.held-bytes, a.budget.used-bytes
}
