package pg

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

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
	// changed is a key that is known to fail the range, and skip tells that another range has one.
	changed tidemark.Key
	skip    bool
	// hold, if set, asks a vote to lock the range against all others for that long, and checks nothing.
	hold time.Duration
}

// errUndecided never reaches a user.
var errUndecided = errors.New("a range and the log since it was read are both too long to search under the commit lock")

// maxSearches is how often the log may outrun the search of a submission's ranges.
const maxSearches = 8

// rangeBudget bounds the keys that a submission visits under the commit lock. It grows a little for one that the log outruns.
func (sub *submission) rangeBudget() int {
	return (256 + 2*len(sub.ranges)) << min(max(sub.searches-1, 0), 4)
}

// searchRanges searches a submission's ranges up to the present, so that only the newest of the log is left for the commit.
func (s *Store) searchRanges(ctx context.Context, sub *submission) error {
	if sub.searches++; sub.searches > maxSearches {
		return tidemark.ErrUnavailable.Errorf("the store changes faster than this transaction's ranges can be searched, and nothing was written: narrow them, or try again")
	}
	now, err := s.head(ctx)
	if err != nil {
		return err
	}
	bySince := map[tidemark.TID][]bounds{}
	for _, r := range sub.ranges {
		bySince[r.since] = append(bySince[r.since], r.bounds)
	}
	for since, spans := range bySince {
		keys, err := findChanged(ctx, s, now.Cursor, merge(spans), since, 0, asTheyAre)
		if err != nil {
			return err
		}
		for i := range sub.ranges {
			switch r := &sub.ranges[i]; {
			case r.since != since:
			case len(keys) == 0:
				r.since = max(since, now.TID)
			case r.contains(tidemark.Key(keys[0])):
				// The other ranges no longer matter, and must not leave the submission undecided.
				for j := range sub.ranges {
					sub.ranges[j].skip = j != i
				}
				r.changed = tidemark.Key(keys[0])
				return nil
			}
		}
	}
	return nil
}

func asTheyAre(keys []string) ([]string, error) { return keys, nil }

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

// findChanged returns what judge makes of the keys within merged bounds that changed after a tid and up to the cursor. It stops early
// once it has more than most results. It reads the log and the range in turns, and goes by whichever ends first.
// It is for the caller to make sure that no pack has passed the tid.
func findChanged[T any](ctx context.Context, s *Store, at Cursor, spans []bounds, since tidemark.TID, most int, judge func([]string) ([]T, error)) ([]T, error) {
	steps := [...]func() (keys []string, more bool, err error){s.changedByLog(ctx, at, spans, since), s.changedByKey(ctx, at, slices.Clone(spans), since)}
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

func (s *Store) changedByLog(ctx context.Context, at Cursor, spans []bounds, since tidemark.TID) func() ([]string, bool, error) {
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
				if t.TID <= at.TID && c.Space == tidemark.Objects && anyContains(spans, c.Key) && !seen[string(c.Key)] {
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

func (s *Store) changedByKey(ctx context.Context, at Cursor, spans []bounds, since tidemark.TID) func() ([]string, bool, error) {
	type visit struct {
		Key     string
		Changed bool
	}
	return func() (keys []string, more bool, err error) {
		b := &spans[0]
		visits, _, err := readAt(ctx, s, at, pgx.RowToStructByPos[visit], changedSQL, b.low, b.high, int64(since), int64(at.TID), changedStep)
		for _, v := range visits {
			if b.low = after(v.Key); v.Changed {
				keys = append(keys, v.Key)
			}
		}
		if len(visits) < changedStep {
			spans = spans[1:]
		}
		return keys, len(spans) > 0, err
	}
}
