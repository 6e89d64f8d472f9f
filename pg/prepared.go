package pg

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

var (
	errTimedOut = tidemark.ErrTimedOut.Errorf(
		"the prepared transaction timed out and was aborted: it wrote nothing and never will. Prepare it again")
	errUnknownPrepared = tidemark.ErrNotFound.Errorf(
		"there is no prepared transaction with this id (ended ones are remembered for 7 days)")
)

// Prepare votes on a transaction over objects: it tests the checks, then locks
// the written keys exclusively and the checked ones shared, all at once. Until
// the time returned, Finish cannot conflict.
func (s *Store) Prepare(ctx context.Context, c Commit) (id string, expires time.Time, err error) {
	sub := &submission{Commit: c, kind: kindVote, prepared: rand.Text()}
	s.submit(ctx, sub)
	if sub.err != nil {
		return "", time.Time{}, sub.err
	}
	return sub.prepared, sub.result.TID.Time(), nil
}

// Finish commits a prepared transaction. Repeating it returns the same tid.
func (s *Store) Finish(ctx context.Context, id string) (tidemark.TID, error) {
	if !isOneLine(id) {
		return 0, errUnknownPrepared
	}
	sub := &submission{kind: kindFinish, prepared: id}
	if err := s.Writable(); err != nil {
		return 0, err
	}
	var voted bool
	err := s.run(ctx, s.loads,
		collect(&sub.Writes, func(row pgx.CollectableRow) (Write, error) {
			w := Write{Space: tidemark.Objects}
			var scope string
			err := row.Scan(&w.Key, &w.Deleted, &w.size, &w.ContentType, &w.Blob, &w.Value, &w.Lease, &scope)
			sub.Scope = cmp.Or(sub.Scope, scope)
			return w, err
		}, query(`SELECT w.key, deleted, size, coalesce(content_type, ''), coalesce(blob, ''), value, coalesce(l.lease, ''), coalesce(l.prefix, '')
			FROM prepared_writes w LEFT JOIN LATERAL (SELECT lease, prefix FROM prepared_leases l WHERE l.prepared = $1 AND l.key = w.key LIMIT 1) l ON true
			WHERE w.prepared = $1 ORDER BY position`, id)),
		// Still voted after its writes were read, it had them all.
		query(`SELECT state = 'voted', coalesce("user", ''), coalesce(description, ''), nullif(meta, ''), coalesce(identity, '')
			FROM prepared WHERE id = $1`, id).into(&voted, &sub.User, &sub.Description, (*[]byte)(&sub.Meta), &sub.Identity))
	if errors.Is(err, pgx.ErrNoRows) {
		return 0, errUnknownPrepared
	}
	if err != nil {
		return 0, err
	}
	if !voted {
		sub.kind, sub.Writes = kindRecall, nil
	}
	s.submit(ctx, sub)
	return sub.result.TID, sub.err
}

// PreparedWithin reports whether every key and range that a prepared transaction locks begins with prefix.
func (s *Store) PreparedWithin(ctx context.Context, id, prefix string) (within bool, err error) {
	if !isOneLine(id) {
		return false, errUnknownPrepared
	}
	err = s.run(ctx, s.loads, s.routines.query(`
		SELECT NOT EXISTS (SELECT FROM prepared_locks WHERE prepared = $1 AND CASE space
		    WHEN range_space() THEN NOT starts_with(split_part(key, E'\n', 2), $2) OR split_part(key, E'\n', 3) > $3
		    ELSE NOT starts_with(key, $2) END)`, id, prefix, past(prefix)).into(&within))
	return within, err
}

// Abort drops a prepared transaction and its locks. Repeating it is harmless.
func (s *Store) Abort(ctx context.Context, id string) error {
	if !isOneLine(id) {
		return errUnknownPrepared
	}
	var state *string
	if err := s.run(ctx, s.writes, s.routines.call(`CALL abort_vote($1::jsonb, $2::text)`, id).into(&state)); err != nil {
		return err
	}
	s.unlocked.raise()
	switch {
	case state == nil:
		return errUnknownPrepared
	case *state == "timed_out":
		return errTimedOut
	case *state == "committed":
		return tidemark.ErrAlreadyCommitted.Errorf("the prepared transaction has been committed: undo it to reverse it")
	}
	return nil
}
