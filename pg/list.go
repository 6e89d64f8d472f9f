package pg

import (
	"context"
	"math"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// ListQuery selects a page of the keys in a space.
type ListQuery struct {
	Space  tidemark.Space
	Prefix string
	// After is the last key of the previous page.
	After tidemark.Key
	// Before selects the state to list.
	Before tidemark.TID
	// WithDeleted lists tombstones too, though never purged keys.
	WithDeleted bool
	Limit       int
}

// maxUnlisted is how many keys a page may pass that it does not list: deleted ones, and those not yet written.
const maxUnlisted = 2000

// listSQL hops from key to key in the index, so that its cost does not depend on
// how many revisions each key has. The recursion yields keys in order, and stops
// as soon as the limit is met, or at key number $8. That one has a row even if unlisted.
const listSQL = `
	WITH RECURSIVE keys AS (
	    (SELECT key, 1::bigint AS n FROM revisions WHERE space = $1 AND key >= $3 ORDER BY key LIMIT 1)
	    UNION ALL
	    SELECT (SELECT r.key FROM revisions r WHERE r.space = $1 AND r.key > k.key ORDER BY r.key LIMIT 1), k.n + 1
	    FROM keys k WHERE starts_with(k.key, $2) AND k.n < $8
	)
	SELECT k.key, coalesce(r.tid, 0),
	       CASE WHEN $4::bigint > $5::bigint THEN 0 ELSE coalesce((
	           SELECT n.tid FROM revisions n
	           WHERE n.space = $1 AND n.key = k.key AND n.tid >= $4 AND n.tid <= $5 ORDER BY n.tid LIMIT 1), 0) END,
	       r.deleted IS TRUE, coalesce(r.size, 0), coalesce(r.content_type, ''), r.listed IS TRUE, k.n = $8
	FROM keys k LEFT JOIN LATERAL (
	    SELECT tid, deleted, size, content_type, NOT purged AND ($6 OR NOT deleted) AS listed FROM revisions r
	    WHERE r.space = $1 AND r.key = k.key AND r.tid < $4 ORDER BY r.tid DESC LIMIT 1) r ON true
	WHERE starts_with(k.key, $2) AND (r.listed OR k.n = $8)
	LIMIT $7`

// List returns revisions in byte order of their keys, as known at the cursor.
// There are fewer than the limit only at the end.
func (s *Store) List(ctx context.Context, at Cursor, q ListQuery) ([]tidemark.Revision, error) {
	all := []tidemark.Revision{}
	for {
		found, stop, err := s.ListPage(ctx, at, q)
		all, q.After, q.Limit = append(all, found...), stop, q.Limit-len(found)
		if err != nil || stop == "" || q.Limit == 0 {
			return all, err
		}
	}
}

// ListPage is List with bounded work. If it passes too many keys that are not to be
// listed, it stops short and returns the last of them, after which to go on.
func (s *Store) ListPage(ctx context.Context, at Cursor, q ListQuery) (found []tidemark.Revision, stop tidemark.Key, err error) {
	from := q.Prefix
	if q.After != "" {
		// No key holds a control character, so this is below every later key.
		from = max(from, string(q.After)+"\x01")
	}
	before, visits := min(q.Before, at.TID+1), min(int64(q.Limit), math.MaxInt32)+maxUnlisted
	var listed, last bool
	found, head, err := readAt(ctx, s, at, func(row pgx.CollectableRow) (r tidemark.Revision, err error) {
		err = row.Scan(&r.Key, &r.TID, &r.NextTID, &r.Deleted, &r.Size, &r.ContentType, &listed, &last)
		return r, err
	}, listSQL, spaceNumber(q.Space), q.Prefix, from, int64(before), int64(at.TID), q.WithDeleted, q.Limit, visits)
	if err == nil && q.Space == tidemark.Objects {
		err = head.ReadableAt(at, q.Before)
	}
	if err != nil || len(found) == 0 || !last {
		return found, "", err
	}
	if stop = found[len(found)-1].Key; !listed {
		found = found[:len(found)-1]
	}
	return found, stop, nil
}

// Authored is a revision and who wrote it, and why.
type Authored struct {
	tidemark.Revision
	User, Description, Identity string
}

// History returns an object's revisions before a tid, newest first, as known at the cursor.
func (s *Store) History(ctx context.Context, at Cursor, key tidemark.Key, before tidemark.TID, limit int) ([]Authored, error) {
	found, head, err := readAt(ctx, s, at, func(row pgx.CollectableRow) (Authored, error) {
		r := Authored{Revision: tidemark.Revision{Key: key}}
		err := row.Scan(&r.TID, &r.NextTID, &r.Deleted, &r.Size, &r.ContentType, &r.User, &r.Description, &r.Identity)
		return r, err
	}, `
		SELECT r.tid,
		       coalesce((SELECT n.tid FROM revisions n
		                 WHERE n.space = 0 AND n.key = $1 AND n.tid > r.tid AND n.tid <= $3 ORDER BY n.tid LIMIT 1), 0),
		       r.deleted, r.size, coalesce(r.content_type, ''),
		       coalesce(t."user", ''), coalesce(t.description, ''), coalesce(t.identity, '')
		FROM (SELECT tid, deleted, size, content_type FROM revisions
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
