package pg

import (
	"context"
	"math"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Latest is the "before" that selects a key's newest revision.
const Latest tidemark.TID = math.MaxInt64

// Revision is a revision with its value, which is in Value or else in Blob.
type Revision struct {
	tidemark.Revision
	ETag   string
	Blob   string
	Value  []byte
	Purged bool
}

// Lookup asks for the newest revision of a key strictly before a tid.
type Lookup struct {
	Key    tidemark.Key
	Before tidemark.TID
}

const loadSQL = `
	SELECT ` + headColumns + `,
	       coalesce(r.tid, 0),
	       CASE WHEN k.before = 9223372036854775807 THEN 0 ELSE coalesce((
	           SELECT n.tid FROM revisions n
	           WHERE n.space = $2 AND n.key = k.key AND n.tid >= k.before ORDER BY n.tid LIMIT 1), 0) END,
	       r.deleted IS TRUE, r.purged IS TRUE, coalesce(r.size, 0),
	       coalesce(r.content_type, ''), coalesce(r.etag, ''), coalesce(r.blob, ''), r.value, k.n
	FROM current_store() s, unnest($3::text[], $4::bigint[]) WITH ORDINALITY k (key, before, n)
	LEFT JOIN LATERAL (
	    SELECT * FROM revisions r
	    WHERE r.space = $2 AND r.key = k.key AND r.tid < k.before ORDER BY r.tid DESC LIMIT 1) r ON true`

// Load answers one or more lookups from one snapshot, which the Head describes.
// It is for the caller to check [Head.Readable].
func (s *Store) Load(ctx context.Context, seen Cursor, space tidemark.Space, lookups []Lookup) ([]Revision, Head, error) {
	keys, befores := make([]string, len(lookups)), make([]int64, len(lookups))
	for i, lookup := range lookups {
		keys[i], befores[i] = string(lookup.Key), int64(lookup.Before)
	}
	found := make([]Revision, len(lookups))
	var head Head
	var r Revision
	var n int64
	targets := head.targets((*int64)(&r.TID), (*int64)(&r.NextTID), &r.Deleted, &r.Purged, &r.Size, &r.ContentType, &r.ETag, &r.Blob, &r.Value, &n)
	err := s.run(ctx, s.loads, query(loadSQL, int64(seen.TID), spaceNumber(space), keys, befores).each(targets, func() {
		if r.Key = lookups[n-1].Key; space == tidemark.Objects {
			r.Lease = r.ETag
		}
		found[n-1] = r
	}))
	if err == nil && head.Break(seen) != "" {
		err = ErrRewound
	}
	return found, head, err
}

// Heads returns each key's newest revision at the cursor, with only TID and Deleted set.
func (s *Store) Heads(ctx context.Context, at Cursor, space tidemark.Space, keys []string) ([]tidemark.Revision, Head, error) {
	return readAt(ctx, s, at, func(row pgx.CollectableRow) (r tidemark.Revision, err error) {
		err = row.Scan(&r.TID, &r.Deleted)
		return r, err
	}, `
		SELECT coalesce(r.tid, 0), r.deleted IS TRUE
		FROM unnest($2::text[]) WITH ORDINALITY k (key, n)
		LEFT JOIN LATERAL (
		    SELECT tid, deleted FROM revisions r
		    WHERE r.space = $1 AND r.key = k.key AND r.tid <= $3 ORDER BY r.tid DESC LIMIT 1) r ON true
		ORDER BY k.n`, spaceNumber(space), keys, int64(at.TID))
}
