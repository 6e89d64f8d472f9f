// Package nodecache serves reads of one space from a node's memory without
// giving up linearizability.
//
// It holds only current revisions, absences included. The follower removes an
// entry before it publishes a view past the entry's end, so an entry found after
// taking a view is current at that view.
package nodecache

import (
	"hash/maphash"
	"math"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/batch"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// entryOverhead estimates an entry's memory apart from its strings and value.
const entryOverhead = 300

// Entry is a revision or an absence. It is shared, and must not be modified.
type Entry[V any] struct {
	pg.Revision
	// Decoded is what the cache's Decoder made of a revision that exists.
	Decoded V

	// The entry is known to have been current at since, in this epoch.
	since  tidemark.TID
	epoch  uint64
	weight uint32
}

// Decoder turns a loaded revision into the form it is cached in, and returns that
// form's size in bytes. It may drop the revision's Value.
type Decoder[V any] func(*pg.Revision) (V, int, error)

// Cache is a bounded cache of one space.
type Cache[V any] struct {
	store    *pg.Store
	follower *invalidations.Follower
	space    tidemark.Space
	decode   Decoder[V]
	entries  *otter.Cache[tidemark.Key, *Entry[V]]
	fetches  *batch.Group[*fetch]

	hits, misses atomic.Uint64

	mu sync.Mutex // orders insertions against invalidations; guards changed and epoch
	// changed holds, for each hash of a key, the last tid that changed such a key.
	// It shows whether an invalidation overtook a load, in constant memory.
	changed [1 << 14]tidemark.TID
	seed    maphash.Seed
	epoch   uint64
}

// New returns a cache of about maxBytes, which decode may be nil for. It must be closed.
func New[V any](store *pg.Store, follower *invalidations.Follower, space tidemark.Space, maxBytes int64, decode Decoder[V]) *Cache[V] {
	c := &Cache[V]{store: store, follower: follower, space: space, decode: decode, seed: maphash.MakeSeed()}
	c.entries = otter.Must(&otter.Options[tidemark.Key, *Entry[V]]{
		MaximumWeight: uint64(max(maxBytes, 1)),
		Weigher:       func(_ tidemark.Key, e *Entry[V]) uint32 { return e.weight },
	})
	c.fetches = batch.New(c.fetchAll)
	follower.Observe((*observer[V])(c))
	return c
}

// Close waits for the cache's goroutines. Loads must be over.
func (c *Cache[V]) Close() {
	c.fetches.Wait()
	c.entries.StopAllGoroutines()
}

// Stats returns how many keys were served from memory, and how many from the database.
func (c *Cache[V]) Stats() (hits, misses uint64) { return c.hits.Load(), c.misses.Load() }

// current returns the entry that answers a lookup at a view taken before the call.
func (c *Cache[V]) current(view *invalidations.View, lookup pg.Lookup) *Entry[V] {
	e, ok := c.entries.GetIfPresent(lookup.Key)
	if !ok || e.epoch != view.Epoch || e.since > view.TID || e.TID >= lookup.Before {
		return nil
	}
	return e
}

// admit makes an entry of a revision that was loaded after the view was taken,
// and keeps it if it was current at the view and nothing has changed it since.
// A revision newer than the view is not kept: a rewind could take it away and
// leave the view's tid in the log.
func (c *Cache[V]) admit(view *invalidations.View, r pg.Revision) (*Entry[V], error) {
	e := &Entry[V]{Revision: r, since: view.TID, epoch: view.Epoch}
	size := 0
	if c.decode != nil && r.Exists() {
		var err error
		if e.Decoded, size, err = c.decode(&e.Revision); err != nil {
			return nil, err
		}
	}
	if r.NextTID != 0 || r.TID > view.TID {
		return e, nil
	}
	// The key may be a slice of a whole request.
	e.Key = tidemark.Key(strings.Clone(string(e.Key)))
	size += entryOverhead + len(e.Key) + len(e.ContentType) + len(e.ETag) + len(e.Value)
	e.weight = uint32(min(size, math.MaxInt32))

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.epoch <= view.Epoch && *c.slot(e.Key) <= view.TID {
		c.entries.Set(e.Key, e)
	}
	return e, nil
}

func (c *Cache[V]) slot(key tidemark.Key) *tidemark.TID {
	return &c.changed[maphash.String(c.seed, string(key))%uint64(len(c.changed))]
}

// observer is the cache as the follower sees it.
type observer[V any] Cache[V]

func (o *observer[V]) Invalidate(news []tidemark.Transaction) {
	c := (*Cache[V])(o)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range news {
		for _, change := range t.Changes {
			if change.Space == c.space {
				*c.slot(change.Key) = t.TID
				c.entries.Invalidate(change.Key)
			}
		}
	}
}

func (o *observer[V]) Reset(epoch uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.epoch = epoch
	clear(o.changed[:])
	o.entries.InvalidateAll()
}
