package pg

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Range is the condition that no object in a span has been written or deleted after AsOf, which is zero or a tid of the log.
type Range struct {
	Span
	AsOf tidemark.TID
}

const maxRanges = 1000

// rangeCheck is the SQL type batch_range.
type rangeCheck struct {
	bounds
	asOf, since tidemark.TID
	changed     tidemark.Key
	// exclusive asks a vote for a lock, and checks nothing.
	exclusive bool
}

// errUndecided never reaches a user.
var errUndecided = errors.New("a range and the log since it was read are both too long to search under the commit lock")

// rangeBudget bounds the time under the commit lock. It grows for a submission that the log keeps outrunning.
func (sub *submission) rangeBudget() int {
	return max(256/len(sub.ranges), 16) << min(2*max(sub.searches-1, 0), 16)
}

// searchRanges searches a submission's ranges up to the present, so that only the newest of the log is left for the commit.
func (s *Store) searchRanges(ctx context.Context, sub *submission) error {
	sub.searches++
	now, err := s.head(ctx)
	if err != nil {
		return err
	}
	for i := range sub.ranges {
		r := &sub.ranges[i]
		keys, err := findChanged(ctx, s, now.Cursor, r.bounds, r.since, 0, func(keys []string) ([]string, error) { return keys, nil })
		if err != nil {
			return err
		}
		if len(keys) > 0 {
			r.changed = tidemark.Key(keys[0])
			return nil
		}
		r.since = max(r.since, now.TID)
	}
	return nil
}

func (s *Store) head(ctx context.Context) (head Head, err error) {
	err = s.run(ctx, s.loads, query(`SELECT `+stateColumns+` FROM current_store() s`).into(head.stateTargets()...))
	return head, err
}

// changedSQL hops over $5 keys, and tells of each whether it has a revision after $3 and up to $4.
const changedSQL = `
	WITH RECURSIVE keys AS (
	    (SELECT key FROM revisions WHERE space = 0 AND key >= $1 AND key < $2 ORDER BY key LIMIT 1)
	    UNION ALL
	    SELECT (SELECT r.key FROM revisions r WHERE r.space = 0 AND r.key > k.key AND r.key < $2 ORDER BY r.key LIMIT 1) FROM keys k WHERE k.key IS NOT NULL
	)
	SELECT k.key, (SELECT true FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid > $3 AND r.tid <= $4 LIMIT 1) IS TRUE
	FROM keys k WHERE k.key IS NOT NULL LIMIT $5`

const changedStep = 1000

// findChanged returns what judge makes of the keys within bounds that changed after a tid and up to the cursor. It stops early
// once it has more than most results. It reads the log and the range in turns, and goes by whichever ends first.
// It is for the caller to make sure that no pack has passed the tid.
func findChanged[T any](ctx context.Context, s *Store, at Cursor, b bounds, since tidemark.TID, most int, judge func([]string) ([]T, error)) ([]T, error) {
	steps := [...]func() (keys []string, more bool, err error){s.changedByLog(ctx, at, b, since), s.changedByKey(ctx, at, b, since)}
	var results [len(steps)][]T
	for turn := 0; ; turn = (turn + 1) % len(steps) {
		keys, more, err := steps[turn]()
		if err != nil {
			return nil, err
		}
		for some := range slices.Chunk(keys, changedStep) {
			judged, err := judge(some)
			if results[turn] = append(results[turn], judged...); err != nil || len(results[turn]) > most {
				return results[turn], err
			}
		}
		if !more {
			return results[turn], nil
		}
	}
}

// maxSeen bounds the keys that a walk of the log remembers. Past it, only the walk of the range goes on.
const maxSeen = 200_000

func (s *Store) changedByLog(ctx context.Context, at Cursor, b bounds, since tidemark.TID) func() ([]string, bool, error) {
	seen := map[string]bool{}
	return func() (keys []string, more bool, err error) {
		if len(seen) > maxSeen {
			return nil, true, nil
		}
		page, err := s.ReadLog(ctx, since)
		if err == nil && (page.StoreID != at.StoreID || page.TID < at.TID) {
			err = ErrRewound
		}
		for _, t := range page.Transactions {
			for _, c := range t.Changes {
				if t.TID <= at.TID && c.Space == tidemark.Objects && b.contains(c.Key) && !seen[string(c.Key)] {
					// The key is a slice of the whole entry.
					keys = append(keys, strings.Clone(string(c.Key)))
					seen[keys[len(keys)-1]] = true
				}
			}
			since = t.TID
		}
		return keys, page.More() && since < at.TID, err
	}
}

func (s *Store) changedByKey(ctx context.Context, at Cursor, b bounds, since tidemark.TID) func() ([]string, bool, error) {
	type visit struct {
		Key     string
		Changed bool
	}
	return func() (keys []string, more bool, err error) {
		visits, _, err := readAt(ctx, s, at, pgx.RowToStructByPos[visit], changedSQL, b.low, b.high, int64(since), int64(at.TID), changedStep)
		for _, v := range visits {
			if b.low = after(v.Key); v.Changed {
				keys = append(keys, v.Key)
			}
		}
		return keys, len(visits) == changedStep, err
	}
}
