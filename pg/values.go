package pg

import (
	"context"
	"math"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// ValueBudget says which values a read brings.
type ValueBudget struct {
	// MaxSize is the largest to bring; negative for none.
	MaxSize int64
	// Bytes ends the read once those values add up to it.
	Bytes int64
}

func (b ValueBudget) cost(r *Revision) int64 {
	if r.Size > b.MaxSize {
		return 0
	}
	return r.Size
}

func scanObject(row pgx.CollectableRow) (r Revision, err error) {
	err = row.Scan((*string)(&r.Key), (*int64)(&r.TID), &r.Size, &r.ContentType, &r.Lease, &r.Blob, &r.Value)
	return r, err
}

// exactSQL takes no value from the disk before it has passed the filter on the sum.
const exactSQL = `
	SELECT key, coalesce(tid, 0), coalesce(size, 0), coalesce(content_type, ''), coalesce(etag, ''), coalesce(blob, ''), CASE WHEN size <= $3 THEN value END
	FROM (SELECT k.key, r.tid, r.size, r.content_type, r.etag, r.blob, r.value,
	             sum(CASE WHEN r.size <= $3 THEN r.size END) OVER (ORDER BY k.n ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS earlier
	      FROM unnest($1::text[], $2::bigint[]) WITH ORDINALITY k (key, tid, n)
	      LEFT JOIN LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid = k.tid LIMIT 1) r ON true) found
	WHERE coalesce(earlier, 0) < $4::bigint`

// Exact returns the first of some revisions of objects, of which Key and TID are given: at least one, and as many as
// the budget allows. One that is not there, as after a pack, has no TID.
func (s *Store) Exact(ctx context.Context, wanted []tidemark.Revision, budget ValueBudget) (found []Revision, err error) {
	keys, tids := names(wanted)
	err = s.run(ctx, s.loads, collect(&found, scanObject, query(exactSQL, keys, tids, budget.MaxSize, budget.Bytes)))
	return found, err
}

func names(revisions []tidemark.Revision) (keys []string, tids []int64) {
	keys, tids = make([]string, len(revisions)), make([]int64, len(revisions))
	for i, r := range revisions {
		keys[i], tids[i] = string(r.Key), int64(r.TID)
	}
	return keys, tids
}

// Values returns all the revisions of a listing, with the values of those up to a size. It fails if a pack has taken one.
func (s *Store) Values(ctx context.Context, at Cursor, listed []tidemark.Revision, maxSize int64) ([]Revision, error) {
	keys, tids := names(listed)
	found, _, err := readAt(ctx, s, at, scanObject, exactSQL, keys, tids, maxSize, int64(math.MaxInt64))
	for i := 0; i < len(found) && err == nil; i++ {
		if found[i].TID == 0 {
			err = tidemark.ErrPacked.Errorf("the snapshot of this listing has been packed away: start it again")
		}
		found[i].Revision = listed[i]
	}
	return found, err
}

// Scan is what is left to read of the objects in a span. It is a value: a step returns the next.
type Scan struct {
	bounds
	// step is how many revisions to look at next.
	step int
}

// Scans returns, in order, the scans of the objects that have one of some prefixes or keys.
func Scans(prefixes []string, keys []tidemark.Key) (scans []Scan) {
	var all []bounds
	for _, prefix := range prefixes {
		all = append(all, Span{Prefix: prefix}.bounds())
	}
	for _, key := range keys {
		all = append(all, bounds{string(key), after(string(key))})
	}
	for _, b := range merge(all) {
		scans = append(scans, Scan{b, 500})
	}
	return scans
}

// Done reports whether nothing is left to read.
func (s Scan) Done() bool { return s.low >= s.high }

// scanSQL goes through $4 revisions in the order of the index, as usageSQL does. Its first row has
// no tid, and has the last key that it looked at if there may be more.
const scanSQL = `
	WITH stretch AS MATERIALIZED (
	    SELECT place, key, tid, deleted, size, lead(key) OVER in_order = key AND lead(tid) OVER in_order <= $3 AS ended
	    FROM (SELECT ctid AS place, key, tid, deleted, size FROM revisions WHERE space = 0 AND key >= $1 AND key < $2 ORDER BY key, tid LIMIT $4) r
	    WINDOW in_order AS (ORDER BY key, tid)
	), last AS MATERIALIZED (SELECT max(key) AS key, count(*) = $4 AS more FROM stretch),
	live AS (
	    SELECT place, sum(CASE WHEN size <= $5 THEN size END) OVER (ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS earlier FROM (
	        SELECT place, deleted, size FROM stretch WHERE tid <= $3 AND NOT ended AND key < (SELECT key FROM last)
	        UNION ALL
	        (SELECT ctid, deleted, size FROM revisions WHERE space = 0 AND key = (SELECT key FROM last) AND tid <= $3 ORDER BY tid DESC LIMIT 1)
	    ) newest WHERE NOT deleted)
	SELECT CASE WHEN more THEN key ELSE '' END, 0, 0, '', '', '', NULL FROM last
	UNION ALL
	SELECT r.key, r.tid, r.size, coalesce(r.content_type, ''), coalesce(r.etag, ''), coalesce(r.blob, ''), CASE WHEN r.size <= $5 THEN r.value END
	FROM live l, LATERAL (SELECT * FROM revisions r WHERE r.ctid = l.place OFFSET 0) r WHERE coalesce(l.earlier, 0) < $6::bigint`

// Step returns the next objects of a scan as they were at the cursor, in order. There may be none, though
// the scan is not done. It fails with [ErrRewound] once a pack has passed the cursor.
func (s *Store) Step(ctx context.Context, at Cursor, scan Scan, budget ValueBudget) (found []Revision, next Scan, err error) {
	found, head, err := readAt(ctx, s, at, scanObject, scanSQL, scan.low, scan.high, int64(at.TID), scan.step, budget.MaxSize, budget.Bytes)
	if err == nil {
		err = head.ReadableAt(at, Latest)
	}
	if err != nil {
		return nil, scan, err
	}
	last, found, spent := found[0].Key, found[1:], int64(0)
	for i := range found {
		spent += budget.cost(&found[i])
	}
	// The step keeps to about what the budget has room for.
	next = Scan{step: min(scan.step*5/4, 2000)}
	if spent >= budget.Bytes {
		last, next.step = found[len(found)-1].Key, max(scan.step*3/4, 16)
	}
	if last != "" {
		next.bounds = bounds{after(string(last)), scan.high}
	}
	return found, next, nil
}
