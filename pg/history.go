package pg

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Authored is a revision and who wrote it, and why.
type Authored struct {
	tidemark.Revision
	User, Description, Identity string
	// Meta is a JSON object, or empty.
	Meta   string
	Erased bool
}

// History returns an object's revisions before a tid, newest first, as known at the cursor.
func (s *Store) History(ctx context.Context, at Cursor, key tidemark.Key, before tidemark.TID, limit int) ([]Authored, error) {
	found, head, err := readAt(ctx, s, at, func(row pgx.CollectableRow) (Authored, error) {
		r := Authored{Revision: tidemark.Revision{Key: key}}
		err := row.Scan(&r.TID, &r.NextTID, &r.Deleted, &r.Size, &r.ContentType, &r.Lease, &r.User, &r.Description, &r.Identity, &r.Meta, &r.Erased)
		return r, err
	}, `
		SELECT r.tid,
		       coalesce((SELECT n.tid FROM revisions n
		                 WHERE n.space = 0 AND n.key = $1 AND n.tid > r.tid AND n.tid <= $3 ORDER BY n.tid LIMIT 1), 0),
		       r.deleted, r.size, coalesce(r.content_type, ''), coalesce(r.etag, ''),
		       coalesce(t."user", ''), coalesce(t.description, ''), coalesce(t.identity, ''), coalesce(t.meta, ''), r.erased
		FROM (SELECT tid, deleted, size, content_type, etag, starts_with(blob, '`+erasedMarker+`') IS TRUE AS erased FROM revisions
		      WHERE space = 0 AND key = $1 AND tid < $2 ORDER BY tid DESC LIMIT $4) r
		LEFT JOIN LATERAL (SELECT * FROM transactions t WHERE t.tid = r.tid LIMIT 1) t ON true
		ORDER BY r.tid DESC`, string(key), int64(min(before, at.TID+1)), int64(at.TID), limit)
	for i, r := range found {
		if !head.Keeps(r.Revision) {
			return found[:i], err
		}
	}
	return found, err
}
