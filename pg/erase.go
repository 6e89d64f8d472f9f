package pg

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// erasedMarker begins what an erased revision has in place of a blob's id. The rest names the erase.
const erasedMarker = "erased "

// Erased reports whether the revision's value has been destroyed.
func (r *Revision) Erased() bool { return strings.HasPrefix(r.Blob, erasedMarker) }

func errErased(key tidemark.Key) error {
	return tidemark.ErrPacked.Errorf("the value that key %q would go back to has been erased, so nothing was written", key)
}

// Erase destroys the values of an object's ended revisions, and the blobs that only they used, and returns how many
// revisions that were. c supplies the identity and the idempotency key, under which a repeat finishes the same work and does no more.
func (s *Store) Erase(ctx context.Context, key tidemark.Key, c Commit) (erased int, err error) {
	// A commit that writes nothing fixes which revisions have ended.
	c.Checks = []Check{{Space: tidemark.Objects, Key: key, Test: NotAfter, TID: Latest}}
	sub := &submission{Commit: c, kind: kindCheck, intent: "erase"}
	if s.submit(ctx, sub); sub.err != nil {
		return 0, sub.err
	}
	marker := fmt.Sprintf("%s%.8x", erasedMarker, sha256.Sum256([]byte(cmp.Or(sub.idempotency, rand.Text())+sub.result.TID.String())))
	// Half an erase is worse than a caller kept waiting.
	ctx = context.WithoutCancel(ctx)
	// A vote that has timed out may still hold the value.
	if err := s.collectVotes(ctx); err != nil {
		return 0, err
	}
	for at := new(int64(0)); at != nil; {
		var count int
		var released []string
		var began time.Time
		err := s.run(ctx, s.writes, s.routines.call(`CALL erase_step($1::jsonb, $2::text, $3::text, $4::bigint, $5::bigint)`,
			string(key), marker, int64(sub.result.TID), *at).into(&at, &count, &released, &began))
		if err == nil {
			released, err = s.withCopies(ctx, released)
		}
		if err == nil {
			err = s.awaitCollected(ctx, released, began)
		}
		if erased += count; err != nil {
			return 0, err
		}
	}
	// The blobs of an erase that was interrupted are due, but their ids are lost.
	if err := s.CollectBlobs(ctx); err != nil || sub.idempotency == "" {
		return erased, err
	}
	// A pack may take the revisions before a repeat counts them again.
	tally := &submission{kind: kindCheck, idempotency: sub.idempotency + " done", fingerprint: sub.fingerprint, planned: erased}
	s.send(ctx, tally)
	return tally.result.Planned, tally.err
}

// strayBlobsSQL goes through $3 of the blobs that are yet to fall due, and pairs those that nothing uses with any of $4 of their size.
const strayBlobsSQL = `
	WITH recent AS MATERIALIZED (
	    SELECT id, size, state, expires_at FROM blobs WHERE expires_at >= $1 AND (expires_at, id) > ($1, $2) ORDER BY expires_at, id LIMIT $3)
	SELECT r.id, r.expires_at, r.size, CASE WHEN r.state = 'sealed' AND r.id <> ALL ($4) THEN ARRAY(
	           SELECT b.id FROM blobs b WHERE b.id = ANY ($4) AND b.size = r.size AND NOT EXISTS (SELECT FROM revisions v WHERE v.blob = r.id)) END
	FROM recent r ORDER BY r.expires_at, r.id`

// withCopies adds to some blobs, and makes due, the unused ones that have the same bytes, as a retry or an abandoned vote leaves.
func (s *Store) withCopies(ctx context.Context, ids []string) ([]string, error) {
	type stray struct {
		ID      string
		Expires time.Time
		Size    int64
		Alike   []string
	}
	var copies []string
	for last, more := (stray{}), len(ids) > 0; more; {
		var strays []stray
		if err := s.run(ctx, s.scans, collect(&strays, pgx.RowToStructByPos[stray], query(strayBlobsSQL, last.Expires, last.ID, changedStep, ids))); err != nil {
			return nil, err
		}
		for _, last = range strays {
			for _, id := range last.Alike {
				if same, err := s.sameBlobs(ctx, id, last.ID, last.Size); err != nil {
					return nil, err
				} else if same {
					copies = append(copies, last.ID)
					break
				}
			}
		}
		more = len(strays) == changedStep
	}
	if copies == nil {
		return ids, nil
	}
	return append(ids, copies...), s.run(ctx, s.writes, query(`UPDATE blobs SET expires_at = now() WHERE id = ANY ($1)`, copies))
}

// awaitCollected returns once each of some blobs, which fell due at a time, is gone or has been found to be in use.
func (s *Store) awaitCollected(ctx context.Context, ids []string, due time.Time) error {
	for deadline := time.Now().Add(queryTimeout); len(ids) > 0; {
		for since, more := due, true; more; {
			var err error
			if since, more, err = s.collectSomeBlobs(ctx, since); err != nil {
				return err
			}
		}
		// Another node may be at them, or a pack may have made them due again.
		var pending bool
		err := s.run(ctx, s.loads, query(`SELECT EXISTS (SELECT FROM blobs WHERE id = ANY ($1) AND expires_at <= now())`, ids).into(&pending))
		if err != nil || !pending {
			return err
		}
		if time.Now().After(deadline) || !sleep(s.life, 20*time.Millisecond, nil) {
			return tidemark.ErrUnavailable.Errorf("the erase has not finished: ask again to continue it")
		}
	}
	return nil
}
