package pg

import (
	"cmp"
	"context"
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
	s.sendPlanned(ctx, sub, &plan{
		spans: []bounds{spans[0].bounds()}, limit: keyLimit(c.MaxKeys), maxKeys: c.MaxKeys,
		whole: func(ctx context.Context, at Cursor) ([]Write, error) {
			return s.PlanRevert(ctx, at, prefix, before, c.MaxKeys)
		},
		some: func(ctx context.Context, at Cursor, keys []string) ([]Write, error) {
			return s.restoring(ctx, at, keys, before)
		},
	})
	return sub.result, sub.err
}

// revertSQL finds those of some keys whose newest revision before $2 may differ in content from that up to $3, or had no lease
// where that has one. It gives the present blob only where nothing but the two blobs' bytes can tell.
const revertSQL = `
	SELECT k.key, CASE WHEN past.deleted IS FALSE THEN past.tid ELSE 0 END, coalesce(past.size, 0), coalesce(past.blob, ''),
	       coalesce(CASE WHEN (past.size, past.content_type) IS NOT DISTINCT FROM (present.size, present.content_type)
	                      AND (past.etag IS NOT NULL OR present.etag IS NULL) THEN present.blob END, '')
	FROM unnest($1::text[]) k (key)
	LEFT JOIN LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid < $2 ORDER BY r.tid DESC LIMIT 1) past ON true
	LEFT JOIN LATERAL (SELECT * FROM revisions r WHERE r.space = 0 AND r.key = k.key AND r.tid <= $3 ORDER BY r.tid DESC LIMIT 1) present ON true
	WHERE (past.deleted IS FALSE) <> (present.deleted IS FALSE)
	   OR NOT past.deleted AND (past.size, past.content_type, past.blob, past.value) IS DISTINCT FROM (present.size, present.content_type, present.blob, present.value)
	   OR NOT past.deleted AND past.etag IS NULL AND present.etag IS NOT NULL`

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
	writes, err := findChanged(ctx, s, at, []bounds{span.bounds()}, before-1, limit, func(keys []string) ([]Write, error) {
		return s.restoring(ctx, at, keys, before)
	})
	// A pack that began meanwhile may have taken what was read.
	if err = cmp.Or(readable(), err); err != nil {
		return nil, err
	}
	if len(writes) > limit {
		return nil, errTooManyKeys(limit)
	}
	sortByKey(writes)
	return writes, nil
}

// restoring returns the writes that give some keys the content that they had before a tid.
func (s *Store) restoring(ctx context.Context, at Cursor, keys []string, before tidemark.TID) (writes []Write, _ error) {
	type difference struct {
		Key               tidemark.Key
		TID, Size         int64
		PastBlob, NewBlob string
	}
	found, _, err := readAt(ctx, s, at, pgx.RowToStructByPos[difference], revertSQL, keys, int64(min(before, at.TID+1)), int64(at.TID))
	for _, d := range found {
		same := false
		if strings.HasPrefix(d.PastBlob, erasedMarker) {
			return nil, errErased(d.Key)
		} else if err == nil && d.NewBlob != "" {
			same, err = s.sameBlobs(ctx, d.PastBlob, d.NewBlob, d.Size)
		}
		if !same {
			writes = append(writes, Write{Space: tidemark.Objects, Key: d.Key, Deleted: d.TID == 0, copyOf: tidemark.TID(d.TID), size: d.Size})
		}
	}
	return writes, err
}
