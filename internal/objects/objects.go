// Package objects answers reads of the object space: which source to use, how
// pages stay on one snapshot, and what a pack hides.
package objects

import (
	"cmp"
	"context"
	"slices"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/nodecache"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// Reader reads objects on one node.
type Reader struct {
	store    *pg.Store
	follower *invalidations.Follower
	cache    *nodecache.Cache[struct{}]
}

// NewReader returns a reader with a cache of about cacheBytes. It must be closed.
func NewReader(store *pg.Store, follower *invalidations.Follower, cacheBytes int64) *Reader {
	return &Reader{store, follower, nodecache.New[struct{}](store, follower, tidemark.Objects, cacheBytes, nil)}
}

// Close releases the cache.
func (r *Reader) Close() { r.cache.Close() }

// CacheStats returns how many loads were served from memory, and how many were not.
func (r *Reader) CacheStats() (hits, misses uint64) { return r.cache.Stats() }

// Load returns a key's newest revision before a tid (pg.Latest for the current
// one), or its absence, and the as_of of that answer.
func (r *Reader) Load(ctx context.Context, key tidemark.Key, before tidemark.TID, want invalidations.Freshness) (pg.Revision, tidemark.TID, error) {
	entry, head, err := r.cache.Load(ctx, key, before, want)
	if err == nil {
		err = cmp.Or(head.Readable(before), whole(&entry.Revision))
	}
	if err != nil {
		return pg.Revision{}, 0, err
	}
	return visible(head, entry.Revision), head.TID, nil
}

func whole(r *pg.Revision) error {
	if r.Erased() {
		return tidemark.ErrPacked.Errorf("the value of %q at tid %d has been erased", r.Key, r.TID)
	}
	return nil
}

func visible(head pg.Head, r pg.Revision) pg.Revision {
	r.Revision = head.Visible(r.Revision)
	return r
}

// LoadExact returns the revision that a transaction wrote.
func (r *Reader) LoadExact(ctx context.Context, key tidemark.Key, tid tidemark.TID, want invalidations.Freshness) (pg.Revision, tidemark.TID, error) {
	entry, head, err := r.cache.Load(ctx, key, min(tid, pg.Latest-1)+1, want)
	switch {
	case err != nil:
		return pg.Revision{}, 0, err
	case entry.TID == tid && head.Keeps(entry.Revision.Revision):
		if err := whole(&entry.Revision); err != nil {
			return pg.Revision{}, 0, err
		}
		return entry.Revision, head.TID, nil
	case tid < head.PackTID:
		return pg.Revision{}, 0, tidemark.ErrPacked.Errorf("revision %d of %q is not kept: the store is packed up to %d", tid, key, head.PackTID)
	}
	return pg.Revision{}, head.TID, tidemark.ErrNotFound.Errorf("transaction %d wrote no revision of %q: its history lists those there are", tid, key)
}

// LoadMany loads keys from one snapshot, and hands them to emit in order, a
// bounded part at a time. emit is called at least once unless there is an error.
func (r *Reader) LoadMany(ctx context.Context, keys []tidemark.Key, before tidemark.TID, want invalidations.Freshness,
	emit func(asOf tidemark.TID, part []pg.Revision) error,
) error {
	var view *invalidations.View
	var part []pg.Revision
	first := min(len(keys), nodecache.MaxKeys)
	err := r.follower.Read(ctx, want, func(v *invalidations.View) (err error) {
		view = v
		part, err = r.loadPart(ctx, view, keys[:first], before)
		return err
	})
	if err == nil {
		err = emit(view.TID, part)
	}
	for some := range slices.Chunk(keys[first:], nodecache.MaxKeys) {
		if err == nil {
			part, err = r.loadPart(ctx, view, some, before)
		}
		if err == nil {
			err = emit(view.TID, part)
		}
	}
	return err
}

func (r *Reader) loadPart(ctx context.Context, view *invalidations.View, keys []tidemark.Key, before tidemark.TID) ([]pg.Revision, error) {
	entries, head, err := r.cache.LoadAt(ctx, view, keys, before)
	if err != nil {
		return nil, err
	}
	if err := head.ReadableAt(view.Cursor, before); err != nil {
		return nil, err
	}
	part := make([]pg.Revision, len(entries))
	for i, entry := range entries {
		if err := whole(&entry.Revision); err != nil {
			return nil, err
		}
		part[i] = visible(head, entry.Revision)
	}
	return part, nil
}

// Verify returns the keys whose newest revision is not the one named.
func (r *Reader) Verify(ctx context.Context, space tidemark.Space, entries []wire.Read, want invalidations.Freshness) (result wire.Verified, err error) {
	keys := make([]string, len(entries))
	for i, entry := range entries {
		keys[i] = string(entry.Key)
	}
	err = r.follower.Read(ctx, want, func(view *invalidations.View) error {
		newest, head, err := r.store.Heads(ctx, view.Cursor, space, keys)
		if err == nil {
			err = head.ReadableAt(view.Cursor, pg.Latest)
		}
		if err != nil {
			return err
		}
		result = wire.Verified{AsOf: view.TID, Stale: []tidemark.Key{}}
		for i, revision := range newest {
			if space == tidemark.Objects {
				revision = head.Visible(revision)
			}
			if revision.TID != *entries[i].TID {
				result.Stale = append(result.Stale, entries[i].Key)
			}
		}
		return nil
	})
	return result, err
}
