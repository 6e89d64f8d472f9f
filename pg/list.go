package pg

import (
	"cmp"
	"context"
	"math"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// ListQuery selects a page of the keys in a space.
type ListQuery struct {
	Space  tidemark.Space
	Prefix string
	// Start and End narrow the prefix, as in a [Span].
	Start, End string
	// Delimiter, if set, rolls the keys that have it after the prefix up into folders.
	Delimiter string
	// FoldersOf, if not nil, is a shorter prefix after which to look for the delimiter.
	FoldersOf  *string
	Descending bool
	// After is the last key of the previous page or, with AfterFolder, its last folder.
	After       tidemark.Key
	AfterFolder bool
	// Before selects the state to list.
	Before tidemark.TID
	// WithDeleted lists tombstones too, though never purged keys.
	WithDeleted bool
	Limit       int
}

// Listed is a revision, or a folder of which only the Key is set.
type Listed struct {
	tidemark.Revision
	Folder bool
}

// maxUnlisted is how many keys a page may pass that it does not list: deleted ones, and those not yet written.
const maxUnlisted = 2000

// listTemplate hops from key to key in the index, so that its cost does not depend on how many revisions each key has,
// and over a folder as soon as it has found a key in it to list. The recursion yields keys in order, and stops as soon as
// the limit is met, or at key number $8. That one has a row even if unlisted.
const listTemplate = `
	WITH RECURSIVE walk AS (
	    SELECT $3::text COLLATE "C" AS key, NULL::text COLLATE "C" AS folder, 0::bigint AS n,
	           0::bigint AS tid, false AS deleted, 0::bigint AS size, '' AS content_type, '' AS etag, false AS listed
	    UNION ALL
	    SELECT k.key, CASE WHEN r.listed AND $10 <> '' THEN
	               left(k.key, nullif(strpos(substr(k.key, length($11) + 1), $10), 0) + length($11) + length($10) - 1) END,
	           w.n + 1, r.tid, r.deleted, r.size, r.content_type, r.etag, r.listed
	    FROM walk w, LATERAL (SELECT key FROM revisions r WHERE r.space = $1 AND NEXT LIMIT 1) k LEFT JOIN LATERAL (
	        SELECT tid, deleted, size, content_type, etag, NOT purged AND ($6 OR NOT deleted) AS listed FROM revisions r
	        WHERE r.space = $1 AND r.key = k.key AND r.tid < $4 ORDER BY r.tid DESC LIMIT 1) r ON true
	    WHERE w.n < $8 AND starts_with(k.key, $2) AND WITHIN
	)
	SELECT coalesce(k.folder, k.key), k.folder IS NOT NULL, coalesce(k.tid, 0),
	       CASE WHEN $4::bigint > $5::bigint THEN 0 ELSE coalesce((
	           SELECT n.tid FROM revisions n
	           WHERE n.space = $1 AND n.key = k.key AND n.tid >= $4 AND n.tid <= $5 ORDER BY n.tid LIMIT 1), 0) END,
	       k.deleted IS TRUE, coalesce(k.size, 0), coalesce(k.content_type, ''),
	       CASE WHEN $1 = 0 THEN coalesce(k.etag, '') ELSE '' END, k.listed IS TRUE, k.n = $8
	FROM walk k WHERE k.listed OR k.n = $8 LIMIT $7`

// Going up, $3 is the least key and $9 is past the greatest, or empty. $12 is past the delimiter. Going down, $3 and $9 change places.
var (
	listSQL = strings.NewReplacer("WITHIN", `($9 = '' OR k.key < $9)`, "NEXT", `r.key >= CASE WHEN w.n = 0 THEN w.key
		WHEN w.folder IS NULL THEN w.key || E'\x01' ELSE left(w.folder, -length($10)) || $12 END ORDER BY r.key`).Replace(listTemplate)
	listDownSQL = strings.NewReplacer("WITHIN", `k.key >= $9`, "NEXT", `r.key < coalesce(w.folder, w.key) ORDER BY r.key DESC`).Replace(listTemplate)
)

// List returns revisions in byte order of their keys, as known at the cursor, leaving out folders.
// There are fewer than the limit only at the end.
func (s *Store) List(ctx context.Context, at Cursor, q ListQuery) ([]tidemark.Revision, error) {
	all := []tidemark.Revision{}
	for {
		found, stop, err := s.ListPage(ctx, at, q)
		for _, entry := range found {
			if !entry.Folder {
				all = append(all, entry.Revision)
			}
		}
		if q.After, q.AfterFolder, q.Limit = stop.Key, stop.Folder, q.Limit-len(found); err != nil || stop.Key == "" || q.Limit == 0 {
			return all, err
		}
	}
}

// ListPage is List with bounded work, and with folders. If it passes too many keys that
// are not to be listed, it stops short and returns the last that it passed, after which to go on.
func (s *Store) ListPage(ctx context.Context, at Cursor, q ListQuery) (found []Listed, stop Listed, err error) {
	span := Span{q.Prefix, q.Start, q.End}
	if err := span.validate(); err != nil {
		return nil, stop, err
	}
	b, before, visits := span.bounds(), min(q.Before, at.TID+1), min(int64(q.Limit), math.MaxInt32)+maxUnlisted
	switch {
	case q.After == "":
	case q.Descending:
		b.high = min(b.high, string(q.After))
	case q.AfterFolder:
		b.low = max(b.low, past(string(q.After)))
	default:
		b.low = max(b.low, after(string(q.After)))
	}
	sql, from, to, more := listDownSQL, b.high, b.low, []any{q.Delimiter, *cmp.Or(q.FoldersOf, &q.Prefix)}
	if !q.Descending {
		sql, from, to, more = listSQL, b.low, "", append(more, "")
		// The prefix is enough of a bound otherwise.
		if q.End != "" || b.low >= b.high {
			to = max(after(""), b.high)
		}
		if q.Delimiter != "" {
			more[2] = past(q.Delimiter)
		}
	}
	args := append([]any{spaceNumber(q.Space), q.Prefix, from, int64(before), int64(at.TID), q.WithDeleted, q.Limit, visits, to}, more...)
	var listed, last bool
	found, head, err := readAt(ctx, s, at, func(row pgx.CollectableRow) (r Listed, err error) {
		if err = row.Scan(&r.Key, &r.Folder, &r.TID, &r.NextTID, &r.Deleted, &r.Size, &r.ContentType, &r.Lease, &listed, &last); r.Folder {
			r.Revision = tidemark.Revision{Key: r.Key}
		}
		return r, err
	}, sql, args...)
	if err == nil && q.Space == tidemark.Objects {
		err = head.ReadableAt(at, q.Before)
	}
	if err != nil || len(found) == 0 || !last {
		return found, stop, err
	}
	if stop = found[len(found)-1]; !listed {
		found = found[:len(found)-1]
	}
	return found, stop, nil
}

// usageSQL sums the live keys among $4 revisions in the order of the index. It has seen only
// a part of the last key's, so it looks that one up by itself, and returns it if there may be more.
const usageSQL = `
	WITH stretch AS MATERIALIZED (
	    SELECT key, tid, deleted, size, lead(key) OVER in_order = key AND lead(tid) OVER in_order < $3 AS ended
	    FROM (SELECT key, tid, deleted, size FROM revisions WHERE space = 0 AND key >= $1 AND key < $2 ORDER BY key, tid LIMIT $4) r
	    WINDOW in_order AS (ORDER BY key, tid)
	), last AS MATERIALIZED (SELECT max(key) AS key, count(*) = $4 AS more FROM stretch)
	SELECT count(*), coalesce(sum(size), 0)::bigint, (SELECT CASE WHEN more THEN key ELSE '' END FROM last) FROM (
	    SELECT deleted, size FROM stretch WHERE tid < $3 AND NOT ended AND key < (SELECT key FROM last)
	    UNION ALL
	    (SELECT deleted, size FROM revisions WHERE space = 0 AND key = (SELECT key FROM last) AND tid < $3 ORDER BY tid DESC LIMIT 1)
	) newest WHERE NOT deleted`

const usageStep = 5000

// Usage counts the objects in a span before a tid, as known at the cursor, and sums their sizes. It reads a step at a time.
func (s *Store) Usage(ctx context.Context, at Cursor, span Span, before tidemark.TID) (keys, size int64, err error) {
	type part struct {
		Keys, Size int64
		Last       string
	}
	if err := span.validate(); err != nil {
		return 0, 0, err
	}
	for b := span.bounds(); ; {
		parts, head, err := readAt(ctx, s, at, pgx.RowToStructByPos[part], usageSQL, b.low, b.high, int64(min(before, at.TID+1)), usageStep)
		if err == nil {
			err = head.ReadableAt(at, before)
		}
		if err != nil {
			return 0, 0, err
		}
		if keys, size, b.low = keys+parts[0].Keys, size+parts[0].Size, after(parts[0].Last); parts[0].Last == "" {
			return keys, size, nil
		}
	}
}
