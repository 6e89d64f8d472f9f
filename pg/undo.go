package pg

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

var errUndoPacked = tidemark.ErrPacked.Errorf("the state before this transaction has been packed away, so it cannot be undone")

// Undo commits a transaction that puts the objects changed by undone back as
// they were before it. c supplies the annotation, identity and idempotency key.
// It conflicts if any of those objects has changed since.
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
		err := row.Scan(&w.Key, &w.copyOf)
		w.Deleted = w.copyOf == 0
		return w, err
	}, query(`
		SELECT k.key, coalesce((SELECT CASE WHEN deleted THEN 0 ELSE tid END FROM revisions r
		                        WHERE r.space = 0 AND r.key = k.key AND r.tid < $2 ORDER BY r.tid DESC LIMIT 1), 0)
		FROM unnest($1::text[]) k (key)`, keys, int64(undone.TID))))
	if err != nil {
		return 0, err
	}
	c.Checks = []Check{{Space: tidemark.Objects, Key: c.Writes[0].Key, Test: notPacked, TID: undone.TID}}
	for _, w := range c.Writes {
		c.Checks = append(c.Checks, Check{Space: tidemark.Objects, Key: w.Key, Test: IsCurrent, TID: undone.TID})
	}
	sub := &submission{Commit: c, kind: kindUndo}
	s.submit(ctx, sub)
	return sub.result.TID, sub.err
}
