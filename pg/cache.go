package pg

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Touch records a read of a cache entry at now, unless one at or after recent is
// on record, in which case it writes nothing. It returns the time on record.
func (s *Store) Touch(ctx context.Context, space tidemark.Space, key tidemark.Key, now, recent tidemark.TID) (accessed tidemark.TID, err error) {
	err = s.write(ctx, func(ctx context.Context) error {
		return s.pool.QueryRow(ctx, `
			WITH known AS (SELECT accessed FROM cache_access WHERE space = $1 AND key = $2 AND accessed >= $4::bigint),
			recorded AS (
			    INSERT INTO cache_access AS a SELECT $1, $2, $3::bigint WHERE NOT EXISTS (SELECT FROM known)
			    ON CONFLICT (space, key) DO UPDATE SET accessed = excluded.accessed WHERE a.accessed < $4)
			SELECT coalesce((SELECT accessed FROM known), $3)`,
			spaceNumber(space), string(key), int64(now), int64(recent)).Scan(&accessed)
	})
	return accessed, err
}

// Evictable is a cache entry, or a tombstone, and the tid it is at.
type Evictable struct {
	tidemark.Change
	TID tidemark.TID
}

// Evictables returns up to limit entries that were last used before idle, or that
// do not fit in maxBytes after the more recently used ones.
func (s *Store) Evictables(ctx context.Context, idle tidemark.TID, maxBytes int64, limit int) ([]Evictable, error) {
	if err := s.Writable(); err != nil {
		return nil, err
	}
	// This reads the head of every entry, so it is under no timeout but ctx.
	rows, _ := s.pool.Query(ctx, `
		SELECT space, key, deleted, tid FROM (
		    SELECT *, sum(size) OVER (ORDER BY used DESC, space, key) AS total FROM (
		        SELECT r.*, greatest(r.tid, (SELECT accessed FROM cache_access a WHERE a.space = r.space AND a.key = r.key)) AS used
		        FROM (SELECT DISTINCT ON (space, key) space, key, tid, deleted, purged, size FROM revisions
		              WHERE space BETWEEN 1 AND 3 ORDER BY space DESC, key DESC, tid DESC) r
		        WHERE NOT r.purged) entries) ranked
		WHERE used < $1 OR (total > $2::bigint AND NOT deleted) LIMIT $3`, int64(idle), maxBytes, limit)
	found, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (e Evictable, err error) {
		var space int16
		err = row.Scan(&space, &e.Key, &e.Deleted, &e.TID)
		e.Space = spaces[space]
		return e, err
	})
	return found, s.explain(ctx, err)
}

// FreeCacheHistory drops superseded cache revisions, purge markers and fences,
// and the blobs that only they used.
func (s *Store) FreeCacheHistory(ctx context.Context) error {
	space, key, tid := new(spaceNumber(tidemark.Bodies)), new(""), new(int64(0))
	for space != nil {
		err := s.write(ctx, func(ctx context.Context) error {
			return s.pool.QueryRow(ctx, `CALL free_cache_revisions($1::smallint, $2::text, $3::bigint)`, space, key, tid).Scan(&space, &key, &tid)
		})
		if err != nil {
			return err
		}
	}
	return s.CollectBlobs(ctx)
}
