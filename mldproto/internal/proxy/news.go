package proxy

import (
	"sync"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
)

// News tells where the database has changed, but not how.
type News struct {
	Group     addr.Addr
	sources   []addr.Addr
	anySource bool    // a link has begun or ceased to take any source
	former    *policy // the upstream link's, before an update
}

func (n News) size() int { return 1 + len(n.sources) }

// Backlog is one link's news that the upstream link has yet to read. It is safe for
// concurrent use, and the zero value is empty.
type Backlog struct {
	mu   sync.Mutex
	news []News
	size int
}

func (b *Backlog) add(n News) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.news, b.size = append(b.news, n), b.size+n.size()
}

// Size returns how many groups and sources the news is about.
func (b *Backlog) Size() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size
}

// Take removes the oldest news, until that has reached a size.
func (b *Backlog) Take(size int) (taken []News) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := 0
	for rest := b.size - size; n < len(b.news) && b.size > rest; n++ {
		b.size -= b.news[n].size()
	}
	if taken, b.news = b.news[:n], b.news[n:]; b.size == 0 {
		b.news = nil
	}
	return taken
}
