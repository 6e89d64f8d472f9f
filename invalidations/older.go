package invalidations

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
)

const (
	// olderBytes bounds the pages kept in memory.
	olderBytes = 64 << 20
	// olderTerm is how long a page is kept unread.
	olderTerm = 30 * time.Second
)

// olderPages are stretches of the log from before the ring, as the database gave them.
// A subscriber takes only a part of one at a time, and so does a replay's page.
type olderPages []*olderPage

type olderPage struct {
	ring
	// used is when it was last read, in Unix nanoseconds.
	used atomic.Int64
}

func newOlderPage(base tidemark.TID, transactions []tidemark.Transaction) *olderPage {
	page := &olderPage{ring: ring{base: base, entries: share(transactions)}}
	for _, entry := range page.entries {
		page.bytes += entry.size()
	}
	page.used.Store(time.Now().UnixNano())
	return page
}

// after returns some of the entries that follow a tid, or false if no page has the next one.
func (pages olderPages) after(tid tidemark.TID) ([]*Invalidation, bool) {
	for _, page := range pages {
		if entries, _ := page.after(tid); len(entries) > 0 {
			page.used.Store(time.Now().UnixNano())
			return entries, true
		}
	}
	return nil, false
}

// with adds a page, in place of any that begins where it does, and makes room by dropping the least recently used.
func (pages olderPages) with(added *olderPage) olderPages {
	pages = slices.DeleteFunc(pages, func(page *olderPage) bool { return page.base == added.base })
	slices.SortFunc(pages, func(a, b *olderPage) int { return cmp.Compare(b.used.Load(), a.used.Load()) })
	bytes := added.bytes
	return append(slices.DeleteFunc(pages, func(page *olderPage) bool {
		bytes += page.bytes
		return bytes > olderBytes
	}), added)
}

func (pages olderPages) inUse() olderPages {
	return slices.DeleteFunc(pages, func(page *olderPage) bool { return time.Since(time.Unix(0, page.used.Load())) > olderTerm })
}
