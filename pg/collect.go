package pg

import (
	"context"
)

// Collect removes what has expired: blobs that nothing uses, idempotency records
// after a day, and ended prepared transactions after a week. It works in small
// steps, and any number of nodes may run it at once.
func (s *Store) Collect(ctx context.Context) error {
	// Aborting nothing still records the timeouts that no commit has come upon.
	if err := s.exec(ctx, `CALL abort_prepared('')`); err != nil {
		return err
	}
	if err := s.CollectBlobs(ctx); err != nil {
		return err
	}
	return s.drain(ctx, `
		DELETE FROM idempotency WHERE key = ANY (ARRAY(
		    SELECT key FROM idempotency WHERE recorded_at < now() - interval '24 hours'
		    ORDER BY recorded_at LIMIT 1000 FOR UPDATE SKIP LOCKED))`, `
		DELETE FROM prepared WHERE id = ANY (ARRAY(
		    SELECT id FROM prepared WHERE state <> 'voted' AND expires_at < now() - interval '7 days'
		    ORDER BY expires_at LIMIT 1000 FOR UPDATE SKIP LOCKED))`)
}

// CollectBlobs frees the blobs that are due and that nothing uses.
func (s *Store) CollectBlobs(ctx context.Context) error {
	const step = 100
	for examined := step; examined == step; {
		err := s.write(ctx, func(ctx context.Context) error {
			return s.pool.QueryRow(ctx, `CALL condemn_blobs($1::int)`, step).Scan(&examined)
		})
		if err != nil {
			return err
		}
		err = s.drain(ctx, `
			DELETE FROM blob_chunks WHERE ctid = ANY (ARRAY(
			    SELECT c.ctid FROM blobs b, LATERAL (SELECT ctid FROM blob_chunks c WHERE c.blob = b.id LIMIT 16) c
			    WHERE b.state = 'dead' LIMIT 16))`, `
			DELETE FROM blobs b WHERE state = 'dead'
			  AND NOT EXISTS (SELECT FROM blob_chunks c WHERE c.blob = b.id)`)
		if err != nil {
			return err
		}
	}
	return nil
}

// drain repeats each statement until it affects no row.
func (s *Store) drain(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		for affected := int64(1); affected > 0; {
			err := s.write(ctx, func(ctx context.Context) error {
				tag, err := s.pool.Exec(ctx, sql)
				affected = tag.RowsAffected()
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}
