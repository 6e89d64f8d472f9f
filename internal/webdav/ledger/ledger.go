// Package ledger keeps the gateway's records: which of the origin's answers are cached, for whom, and since when.
//
// The entries in the three caches hold what the origin said. They are served only while a record vouches for
// them, so renewing an answer rewrites the record alone. Records are filed by folded path, where one
// prefix finds those of every spelling and every user. They are cache entries themselves, under
// [resource.Reserved], and losing one to eviction is safe.
//
//	RESERVED /folded/path//TAG          a record
//	RESERVED user/TAG                   credentials that the origin has accepted
//	RESERVED user/TAG/path              an entry for those credentials
//	RESERVED member/path                a collection as its parent lists it
//	RESERVED write/DUE/UNTIL/.../path   a write whose outcome may be unknown
package ledger

import (
	"context"
	"io"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/nodecache"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

// Ledger is one node's access to the records. A node with no origin has one too, since it may be asked to invalidate.
type Ledger struct {
	store    *pg.Store
	follower *invalidations.Follower
	cache    *resourcecache.Cache
	memory   *nodecache.Cache[*Record]
}

// New returns a ledger that holds about maxBytes in memory. It must be closed.
func New(store *pg.Store, follower *invalidations.Follower, cache *resourcecache.Cache, maxBytes int64) *Ledger {
	return &Ledger{store, follower, cache, nodecache.New(store, follower, tidemark.Properties, maxBytes, func(r *pg.Revision) (*Record, int, error) {
		data, err := io.ReadAll(store.Open(context.Background(), r))
		r.Value = nil
		return decode(data, r.TID), 3 * len(data), err
	})}
}

// Close releases the memory. Calls must be over.
func (l *Ledger) Close() { l.memory.Close() }

// Load returns the records under some keys at a view, with nil for each that has none.
func (l *Ledger) Load(ctx context.Context, view *invalidations.View, keys ...tidemark.Key) ([]*Record, error) {
	entries, _, err := l.memory.LoadAt(ctx, view, keys, pg.Latest)
	records := make([]*Record, len(entries))
	for i, entry := range entries {
		records[i] = entry.Decoded
	}
	return records, err
}
