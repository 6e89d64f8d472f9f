package pg

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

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
			err = s.awaitCollected(ctx, released, began)
		}
		if erased += count; err != nil {
			return 0, err
		}
	}
	// The blobs of an erase that was interrupted are due, but their ids are lost.
	return erased, s.CollectBlobs(ctx)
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
