package nodecache

import (
	"context"
	"slices"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// MaxKeys is the most keys to load at a time. With pg.InlineLimit it bounds the memory of a query.
const MaxKeys = 256

// Load returns a key's newest revision before a tid (pg.Latest for the current
// one), or its absence, and the Head at which that was true. It is for the caller
// to check [pg.Head.Readable].
func (c *Cache[V]) Load(ctx context.Context, key tidemark.Key, before tidemark.TID, want invalidations.Freshness) (e *Entry[V], head pg.Head, err error) {
	lookup := pg.Lookup{Key: key, Before: before}
	// A query is linearizable by itself, so a certain miss needs no shared check first.
	held, ok := c.entries.GetEntryQuietly(key)
	certainMiss := !ok || held.Value.TID >= before
	want.Relaxed = want.Relaxed || certainMiss

	err = c.follower.Read(ctx, want, func(view *invalidations.View) (err error) {
		if !certainMiss {
			if e, head = c.current(view, lookup), view.Head; e != nil {
				c.hits.Add(1)
				return nil
			}
		}
		c.misses.Add(1)
		f := &fetch{lookup: lookup}
		c.fetches.Do(f)
		if f.err != nil {
			return f.err
		}
		if f.view.Epoch != view.Epoch {
			return pg.ErrRewound
		}
		head = f.head
		e, err = c.admit(f.view, f.found)
		return err
	})
	return e, head, err
}

// LoadAt is Load for up to MaxKeys keys in the snapshot of a view. The Head has
// the view's tid, and the latest pack that was seen.
func (c *Cache[V]) LoadAt(ctx context.Context, view *invalidations.View, keys []tidemark.Key, before tidemark.TID) ([]*Entry[V], pg.Head, error) {
	entries := make([]*Entry[V], len(keys))
	var lookups []pg.Lookup
	for i, key := range keys {
		lookup := pg.Lookup{Key: key, Before: min(before, view.TID+1)}
		if entries[i] = c.current(view, lookup); entries[i] == nil {
			lookups = append(lookups, lookup)
		}
	}
	c.hits.Add(uint64(len(keys) - len(lookups)))
	c.misses.Add(uint64(len(lookups)))
	if len(lookups) == 0 {
		return entries, view.Head, nil
	}
	found, head, err := c.store.Load(ctx, view.Cursor, c.space, lookups)
	if err != nil {
		return nil, head, err
	}
	head.TID = view.TID
	for i := range entries {
		if entries[i] != nil {
			continue
		}
		if entries[i], err = c.admit(view, found[0]); err != nil {
			return nil, head, err
		}
		// Only an entry that has ended can be changed here, and those are not shared.
		if entries[i].NextTID > view.TID {
			entries[i].NextTID = 0
		}
		found = found[1:]
	}
	return entries, head, nil
}

// fetch is one caller's part of a shared query.
type fetch struct {
	lookup pg.Lookup

	// view was taken before the query, which confirmed it.
	view  *invalidations.View
	found pg.Revision
	head  pg.Head
	err   error
}

func (c *Cache[V]) fetchAll(waiting []*fetch) {
	for fetches := range slices.Chunk(waiting, MaxKeys) {
		lookups := make([]pg.Lookup, len(fetches))
		for i, f := range fetches {
			lookups[i] = f.lookup
		}
		view := c.follower.View()
		found, head, err := c.store.Load(context.Background(), view.Cursor, c.space, lookups)
		for i, f := range fetches {
			if f.view, f.head, f.err = view, head, err; err == nil {
				f.found = found[i]
			}
		}
	}
}
