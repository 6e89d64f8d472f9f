package pg

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

var errStatePacked = tidemark.ErrPacked.Errorf("the state to go back to has been packed away, so nothing was written")

// Undo commits a transaction that puts the objects changed by undone back as
// they were before it. c supplies the annotation, identity and idempotency key.
// It conflicts if any of those objects holds something else than undone wrote.
func (s *Store) Undo(ctx context.Context, undone tidemark.Transaction, c Commit) (tidemark.TID, error) {
	var keys []string
	for _, change := range undone.Changes {
		if change.Space == tidemark.Objects {
			keys = append(keys, string(change.Key))
		}
	}
	if len(keys) == 0 {
		return 0, tidemark.ErrInvalidRequest.Errorf("transaction %d changed only resource caches, which cannot be undone", undone.TID)
	}
	if err := s.Writable(); err != nil {
		return 0, err
	}
	// What is read here cannot change except by a pack, and the first check catches that.
	err := s.run(ctx, s.scans, collect(&c.Writes, func(row pgx.CollectableRow) (Write, error) {
		w := Write{Space: tidemark.Objects}
		err := row.Scan(&w.Key, &w.copyOf, &w.size)
		w.Deleted = w.copyOf == 0
		return w, err
	}, query(`
		SELECT k.key, CASE WHEN r.deleted IS FALSE THEN r.tid ELSE 0 END, coalesce(r.size, 0)
		FROM unnest($1::text[]) k (key) LEFT JOIN LATERAL (
		    SELECT tid, deleted, size FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid < $2 ORDER BY r.tid DESC LIMIT 1) r ON true`, keys, int64(undone.TID))))
	if err != nil {
		return 0, err
	}
	c.Checks = []Check{{Space: tidemark.Objects, Key: c.Writes[0].Key, Test: notPacked, TID: undone.TID}}
	for _, w := range c.Writes {
		c.Checks = append(c.Checks, Check{Space: tidemark.Objects, Key: w.Key, Test: IsCurrent, TID: undone.TID})
	}
	sub := &submission{Commit: c, kind: kindUndo}
	// The fingerprint is taken first, so that it does not depend on what the keys hold now.
	if err := s.stage(ctx, sub); err != nil {
		return 0, err
	}
	if err := s.acceptEquals(ctx, undone.TID, sub.Checks[1:]); err != nil {
		return 0, err
	}
	s.send(ctx, sub)
	if refusal, ok := errors.AsType[*tidemark.Error](sub.err); ok && len(refusal.Conflicts) > 0 {
		for i := range refusal.Conflicts {
			refusal.Conflicts[i].ExpectedTID = undone.TID
		}
		refusal.Detail = fmt.Sprintf("key %q no longer holds what transaction %d wrote, or that has been erased (%d in conflict in all), so nothing was undone: "+
			"undo the later changes first, or revert a prefix to before=%[2]d", refusal.Conflicts[0].Key, undone.TID, len(refusal.Conflicts))
	}
	return sub.result.TID, sub.err
}

// equalsSQL finds those of some keys whose newest revision is later than that at $2, but may have the same content.
const equalsSQL = `
	SELECT k.n - 1, CASE WHEN present.deleted THEN 0 ELSE present.tid END, present.size, coalesce(past.blob, ''), coalesce(present.blob, '')
	FROM unnest($1::text[]) WITH ORDINALITY k (key, n),
	     LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid = $2 LIMIT 1) past,
	     LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid > $2 ORDER BY r.tid DESC LIMIT 1) present
	WHERE (past.deleted, past.size, past.content_type, past.value) IS NOT DISTINCT FROM (present.deleted, present.size, present.content_type, present.value)
	  AND (present.etag IS NULL OR present.etag = past.etag) AND starts_with(past.blob, '` + erasedMarker + `') IS NOT TRUE`

// acceptEquals moves checks for a transaction's revisions on to later ones of the same content, as an undo leaves.
func (s *Store) acceptEquals(ctx context.Context, tid tidemark.TID, checks []Check) error {
	type equal struct {
		Index, TID, Size  int64
		PastBlob, NewBlob string
	}
	for some := range slices.Chunk(checks, changedStep) {
		keys := make([]string, len(some))
		for i, check := range some {
			keys[i] = string(check.Key)
		}
		var found []equal
		if err := s.run(ctx, s.scans, collect(&found, pgx.RowToStructByPos[equal], query(equalsSQL, keys, int64(tid)))); err != nil {
			return err
		}
		for _, e := range found {
			same, err := s.sameBlobs(ctx, e.PastBlob, e.NewBlob, e.Size)
			if err != nil {
				return err
			} else if same {
				some[e.Index].TID = tidemark.TID(e.TID)
			}
		}
	}
	return nil
}
