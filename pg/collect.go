package pg

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"
)

// Collect removes what has expired: blobs that nothing uses, idempotency records
// after a day, and ended prepared transactions after a week. It works in small
// steps, and any number of nodes may run it at once.
func (s *Store) Collect(ctx context.Context) error {
	if err := s.collectVotes(ctx); err != nil {
		return err
	}
	if err := s.CollectBlobs(ctx); err != nil {
		return err
	}
	err := s.deleteExpired(ctx, s.expiredRequests, `
		DELETE FROM idempotency WHERE ctid = ANY (ARRAY(
		    SELECT ctid FROM idempotency WHERE recorded_at BETWEEN $1 AND now() - interval '24 hours'
		    ORDER BY recorded_at LIMIT $2 FOR UPDATE SKIP LOCKED))
		RETURNING recorded_at AS at`)
	if err != nil {
		return err
	}
	return s.deleteExpired(ctx, s.expiredVotes, `
		DELETE FROM prepared WHERE ctid = ANY (ARRAY(
		    SELECT ctid FROM prepared WHERE state <> 'voted' AND expires_at BETWEEN $1 AND now() - interval '168 hours'
		    ORDER BY expires_at LIMIT $2 FOR UPDATE SKIP LOCKED))
		RETURNING expires_at AS at`)
}

func (s *Store) collectVotes(ctx context.Context) (err error) {
	for more := true; more && err == nil; {
		err = s.run(ctx, s.writes, s.routines.call(`CALL collect_votes($1::jsonb)`).into(&more))
	}
	return err
}

// deleteExpired repeats a DELETE of up to $2 rows from the time $1 on.
func (s *Store) deleteExpired(ctx context.Context, index *expiryIndex, sql string) error {
	const most = 1000
	return index.walk(ctx, func(since time.Time) (reached time.Time, more bool, err error) {
		err = s.run(ctx, s.writes, query(`WITH gone AS (`+sql+`) SELECT coalesce(max(at), $1), count(*) = $2 FROM gone`, since, most).into(&reached, &more))
		return reached, more, err
	})
}

// CollectBlobs frees the blobs that are due and that nothing uses.
func (s *Store) CollectBlobs(ctx context.Context) error {
	return s.expiredBlobs.walk(ctx, func(since time.Time) (time.Time, bool, error) { return s.collectSomeBlobs(ctx, since) })
}

func (s *Store) collectSomeBlobs(ctx context.Context, since time.Time) (reached time.Time, more bool, err error) {
	const most = 100
	var examined int
	var dead []string
	err = s.run(ctx, s.writes, s.routines.call(`CALL condemn_blobs($1::jsonb, $2::timestamptz, $3::int)`, since, most).into(&examined, &reached, &dead))
	if err == nil && len(dead) > 0 {
		err = s.deleteBlobs(ctx, dead)
	}
	return reached, examined == most, err
}

// deleteBlobs takes ids in order. Each statement makes sure that they are dead, since a lossy failover can revive them.
func (s *Store) deleteBlobs(ctx context.Context, ids []string) error {
	for blob, start, more := "", int64(0), true; more; {
		more = false
		err := s.run(ctx, s.writes, query(`
			WITH gone AS (
			    DELETE FROM blob_chunks WHERE ctid = ANY (ARRAY(
			        SELECT c.ctid FROM unnest($1::text[]) d (id), LATERAL (
			            SELECT ctid FROM blob_chunks c
			            WHERE c.blob = d.id AND c.start >= CASE WHEN d.id = $2 THEN $3::bigint ELSE 0 END ORDER BY c.start LIMIT 16) c
			        WHERE d.id COLLATE "C" >= $2 AND (SELECT state = 'dead' FROM blobs WHERE id = d.id) LIMIT 16))
			    RETURNING blob, start)
			SELECT blob, start FROM gone ORDER BY blob DESC, start DESC LIMIT 1`, ids, blob, start).
			each([]any{&blob, &start}, func() { more = true }))
		if err != nil {
			return err
		}
	}
	return s.run(ctx, s.writes, query(`
		DELETE FROM blobs b WHERE id = ANY ($1) AND state = 'dead'
		  AND (SELECT true FROM blob_chunks c WHERE c.blob = b.id LIMIT 1) IS NULL`, ids))
}

// expiryIndex is how far a node has cleared an index by time. The rows that it has deleted
// stay in the index while an old snapshot is open, so it goes on from where it stopped.
//
// A row can also appear, or be skipped, behind that place. So the walk starts over whenever
// that is cheap: it spends about a hundredth of the time on doing so.
type expiryIndex struct {
	walking   *semaphore.Weighted // guards the fields below
	reached   time.Time
	startOver time.Time
}

func newExpiryIndex() *expiryIndex { return &expiryIndex{walking: semaphore.NewWeighted(1)} }

// walk repeats a step, which deals with some rows from a time on and returns the last one's.
func (x *expiryIndex) walk(ctx context.Context, step func(since time.Time) (reached time.Time, more bool, err error)) error {
	if err := x.walking.Acquire(ctx, 1); err != nil {
		return err
	}
	defer x.walking.Release(1)
	began, since := time.Now(), x.reached
	if began.After(x.startOver) {
		since = time.Time{}
	}
	for {
		reached, more, err := step(since)
		if err != nil {
			return err
		}
		if since.IsZero() {
			x.startOver = time.Now().Add(min(100*time.Since(began), 10*time.Minute))
		}
		if since, x.reached = reached, reached; !more {
			return nil
		}
	}
}
