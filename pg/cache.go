package pg

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Touch records a read of a cache entry at now, unless one at or after recent is
// on record, in which case it writes nothing. It returns the time on record.
func (s *Store) Touch(ctx context.Context, space tidemark.Space, key tidemark.Key, now, recent tidemark.TID) (accessed tidemark.TID, err error) {
	err = s.run(ctx, s.hints, query(`
		WITH known AS (SELECT accessed FROM cache_access WHERE space = $1 AND key = $2 AND accessed >= $4::bigint),
		recorded AS (
		    INSERT INTO cache_access AS a SELECT $1, $2, $3::bigint WHERE NOT EXISTS (SELECT FROM known)
		    ON CONFLICT (space, key) DO UPDATE SET accessed = excluded.accessed WHERE a.accessed < $4)
		SELECT coalesce((SELECT accessed FROM known), $3)`,
		spaceNumber(space), string(key), int64(now), int64(recent)).into(&accessed))
	return accessed, err
}

// Evictable is a cache entry, or a tombstone, and the tid it is at.
type Evictable struct {
	tidemark.Change
	TID tidemark.TID
}

// cacheHead is the newest revision of a key in one of the caches.
type cacheHead struct {
	Evictable
	purged bool
	size   int64
	used   tidemark.TID
}

const headsPerStep = 1000

// cacheHeadsSQL goes backwards from a position, and so hops from one key's newest revision to the next's.
const cacheHeadsSQL = `
	WITH RECURSIVE heads AS (
	    SELECT $1::smallint AS space, $2::text COLLATE "C" AS key, 0::bigint AS tid, false AS deleted, false AS purged, 0::bigint AS size
	    UNION ALL
	    SELECT r.* FROM heads h, LATERAL (
	        SELECT space, key, tid, deleted, purged, size FROM revisions r
	        WHERE (r.space, r.key) < (h.space, h.key) AND r.space >= $3 ORDER BY space DESC, key DESC, tid DESC LIMIT 1) r
	)
	SELECT space, key, tid, deleted, purged, size,
	       greatest(tid, (SELECT accessed FROM cache_access a WHERE a.space = h.space AND a.key = h.key))
	FROM heads h OFFSET 1 LIMIT $4`

// cacheHeads calls visit with every cache entry and tombstone, reading a step at a time.
func (s *Store) cacheHeads(ctx context.Context, visit func(cacheHead)) error {
	for from := (tidemark.Change{Space: Fences}); ; {
		var heads []cacheHead
		err := s.run(ctx, s.scans, collect(&heads, func(row pgx.CollectableRow) (h cacheHead, err error) {
			var space int16
			err = row.Scan(&space, &h.Key, &h.TID, &h.Deleted, &h.purged, &h.size, &h.used)
			h.Space = spaces[space]
			return h, err
		}, query(cacheHeadsSQL, spaceNumber(from.Space), string(from.Key), spaceNumber(tidemark.Bodies), headsPerStep)))
		if err != nil {
			return err
		}
		for _, h := range heads {
			if from = h.Change; !h.purged {
				visit(h)
			}
		}
		if len(heads) < headsPerStep {
			return nil
		}
	}
}

// Evictables returns up to limit entries that were last used before idle, or that
// do not fit in maxBytes after the more recently used ones.
func (s *Store) Evictables(ctx context.Context, idle tidemark.TID, maxBytes int64, limit int) ([]Evictable, error) {
	if err := s.Writable(); err != nil {
		return nil, err
	}
	var total int64
	var oldest []cacheHead
	trim := func() {
		slices.SortStableFunc(oldest, func(a, b cacheHead) int { return cmp.Compare(a.used, b.used) })
		oldest = oldest[:min(len(oldest), limit)]
	}
	err := s.cacheHeads(ctx, func(h cacheHead) {
		if total += h.size; h.used < idle || !h.Deleted {
			oldest = append(oldest, h)
		}
		if len(oldest)/2 > limit {
			trim()
		}
	})
	if err != nil {
		return nil, err
	}
	trim()
	var found []Evictable
	for _, h := range oldest {
		if h.used >= idle && total <= maxBytes {
			break
		}
		found, total = append(found, h.Evictable), total-h.size
	}
	return found, nil
}

// FreeCacheHistory drops superseded cache revisions, purge markers and fences,
// and the blobs that only they used.
func (s *Store) FreeCacheHistory(ctx context.Context) error {
	space, key, tid := new(spaceNumber(tidemark.Bodies)), new(""), new(int64(0))
	for space != nil {
		step := s.routines.query(`SELECT * FROM free_cache_revisions($1, $2, $3)`, *space, *key, *tid)
		if err := s.run(ctx, s.writes, step.into(&space, &key, &tid)); err != nil {
			return err
		}
	}
	return s.CollectBlobs(ctx)
}
