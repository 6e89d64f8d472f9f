package invalidations

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/pg"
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

// readOlder fetches the page that follows a cursor, once for all who ask at the same time.
func (f *Follower) readOlder(ctx context.Context, from pg.Cursor) (*olderPage, error) {
	view := f.View()
	shared, err, _ := f.olderReads.Do(fmt.Sprint(view.Epoch, from), func() (any, error) {
		log, err := f.store.ReadLog(context.WithoutCancel(ctx), from.TID)
		if err != nil {
			return nil, err
		}
		if reason := log.Break(from); reason != "" {
			return nil, refusal(reason, log.TID)
		}
		// The page must be of the view's history; if it is not, this resets the node. Beyond the view, a rewind would go unnoticed.
		if _, err := f.Sync(); err != nil {
			return nil, err
		}
		page := newOlderPage(from.TID, slices.DeleteFunc(log.Transactions, func(t tidemark.Transaction) bool { return t.TID > view.TID }))
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.View().Epoch != view.Epoch || len(page.entries) == 0 {
			return nil, pg.ErrRewound
		}
		f.older = f.older.with(page)
		return page, nil
	})
	page, _ := shared.(*olderPage)
	return page, err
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
