package pg

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Revert commits one transaction that puts the objects under a prefix back as they were before a tid. It writes only those
// whose content differs. c supplies the annotation, identity, idempotency key and MaxKeys.
func (s *Store) Revert(ctx context.Context, prefix string, before tidemark.TID, c Commit) (Result, error) {
	spans := []Span{{Prefix: prefix}}
	// The check is on no key. This one only has to be valid.
	c.Clear, c.Checks = spans, []Check{{Space: tidemark.Bodies, Key: "-", Test: notPacked, TID: before}}
	sub := &submission{Commit: c, kind: kindUndo, intent: "revert"}
	if err := s.stage(ctx, sub); err != nil {
		return Result{}, err
	}
	s.sendPlanned(ctx, sub, spans, func(ctx context.Context, at Cursor) ([]Write, error) {
		return s.PlanRevert(ctx, at, prefix, before, c.MaxKeys)
	})
	return sub.result, sub.err
}

// revertSQL finds those of some keys whose newest revision before $2 differs in content from that up to $3.
const revertSQL = `
	SELECT k.key, CASE WHEN past.deleted IS FALSE THEN past.tid ELSE 0 END, starts_with(past.blob, '` + erasedMarker + `') IS TRUE
	FROM unnest($1::text[]) k (key)
	LEFT JOIN LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid < $2 ORDER BY r.tid DESC LIMIT 1) past ON true
	LEFT JOIN LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid <= $3 ORDER BY r.tid DESC LIMIT 1) present ON true
	WHERE (past.deleted IS FALSE) <> (present.deleted IS FALSE)
	   OR NOT past.deleted AND (past.size, past.content_type, past.blob, past.value) IS DISTINCT FROM (present.size, present.content_type, present.blob, present.value)`

// PlanRevert returns the writes that Revert would make at a cursor, in order of key.
func (s *Store) PlanRevert(ctx context.Context, at Cursor, prefix string, before tidemark.TID, maxKeys int) ([]Write, error) {
	span, limit := Span{Prefix: prefix}, keyLimit(maxKeys)
	readable := func() error {
		head, err := s.head(ctx)
		if err != nil {
			return err
		}
		return head.ReadableAt(at, before)
	}
	if err := span.validate(); err != nil {
		return nil, err
	}
	if err := readable(); err != nil || before > at.TID {
		return nil, err
	}
	writes, err := findChanged(ctx, s, at, span.bounds(), before-1, limit, func(keys []string) ([]Write, error) {
		writes, _, err := readAt(ctx, s, at, func(row pgx.CollectableRow) (Write, error) {
			w, erased := Write{Space: tidemark.Objects}, false
			if err := row.Scan(&w.Key, &w.copyOf, &erased); err != nil || erased {
				return w, cmp.Or(err, errErased(w.Key))
			}
			w.Deleted = w.copyOf == 0
			return w, nil
		}, revertSQL, keys, int64(before), int64(at.TID))
		return writes, err
	})
	// A pack that began meanwhile may have taken what was read.
	if err = cmp.Or(readable(), err); err != nil {
		return nil, err
	}
	if len(writes) > limit {
		return nil, errTooManyKeys(limit)
	}
	slices.SortFunc(writes, func(a, b Write) int { return strings.Compare(string(a.Key), string(b.Key)) })
	return writes, nil
}
