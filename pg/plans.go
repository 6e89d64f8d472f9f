package pg

import (
	"context"
	"crypto/rand"
	"errors"
	"math"
	"slices"

	"github.com/tidemark-db/tidemark"
)

// plan works out writes from the state of some spans at a cursor.
type plan func(ctx context.Context, at Cursor) ([]Write, error)

// sendPlanned sends a staged submission with a plan's writes before its own, on condition that the spans have not changed since
// it was made. The work is thus done outside the commit lock. If writers keep getting in between, it locks the spans while it plans.
func (s *Store) sendPlanned(ctx context.Context, sub *submission, spans []Span, makePlan plan) {
	// The fingerprint has been taken, and what follows may differ in a repeat.
	sub.Derived = true
	own, given, kind := sub.Writes, sub.ranges, sub.kind
	var unplanned bool
	attempt := func() (overtaken bool) {
		now, err := s.head(ctx)
		var writes []Write
		if err == nil {
			writes, err = makePlan(ctx, now.Cursor)
		}
		if unplanned = err != nil; unplanned {
			sub.err = err
			return errors.Is(err, ErrRewound) && s.Writable() == nil
		}
		sub.Writes, sub.planned, sub.ranges, sub.failedRange = append(writes, own...), len(writes), slices.Clip(given), 0
		for _, span := range spans {
			sub.ranges = append(sub.ranges, rangeCheck{bounds: span.bounds(), asOf: now.TID, since: now.TID})
		}
		if sub.kind = kind; kind != kindVote && len(sub.Writes) == 0 {
			sub.kind = kindCheck
		}
		s.send(ctx, sub)
		return sub.failedRange > len(given) || sub.holder != "" && errors.Is(sub.err, tidemark.ErrLocked)
	}
	for tries := 1; ; tries++ {
		// Every other try, so that one which waits for a vote's lock holds none of its own.
		var overtaken bool
		if tries%2 == 1 {
			overtaken = attempt()
		} else if err := s.holding(ctx, sub, spans, func() { overtaken = attempt() }); err != nil {
			sub.err = err
		}
		if !overtaken {
			break
		}
		if tries == maxPlans {
			sub.err = tidemark.ErrUnavailable.Errorf("the prefix kept changing while the transaction was being worked out, and nothing was written: try again")
			break
		}
	}
	if unplanned && sub.idempotency != "" {
		s.recall(ctx, sub)
	}
}

const maxPlans = 12

// holding calls fn while a vote keeps other writers out of some spans. If the node dies, the vote times out as any other.
func (s *Store) holding(ctx context.Context, sub *submission, spans []Span, fn func()) error {
	hold := &submission{Commit: Commit{Identity: sub.Identity}, kind: kindVote, prepared: rand.Text()}
	for _, span := range spans {
		hold.ranges = append(hold.ranges, rangeCheck{bounds: span.bounds(), exclusive: true})
	}
	if s.send(ctx, hold); errors.Is(hold.err, tidemark.ErrOutcomeUnknown) {
		return tidemark.ErrUnavailable.Errorf("the database failed before the transaction was sent, and nothing was written: try again")
	} else if hold.err != nil {
		return hold.err
	}
	sub.holder = hold.prepared
	fn()
	sub.holder = ""
	if err := s.Abort(context.WithoutCancel(ctx), hold.prepared); err != nil {
		s.config.Logger.Warn("a prefix stays locked until the transaction timeout", "error", err)
	}
	return nil
}

// recall gives a submission that could not be planned the result that its idempotency key has had, if any.
func (s *Store) recall(ctx context.Context, sub *submission) {
	// A range that is known to have changed fails at once, unless the submission is a repeat.
	probe := &submission{Commit: Commit{Derived: true, IdempotencyKey: sub.IdempotencyKey}, kind: kindCheck, idempotency: sub.idempotency, fingerprint: sub.fingerprint}
	if probe.ranges = []rangeCheck{{changed: "-"}}; sub.kind == kindVote {
		probe.kind = kindVote
	}
	if s.send(ctx, probe); probe.err == nil || errors.Is(probe.err, tidemark.ErrIdempotencyMismatch) {
		sub.result, sub.prepared, sub.err = probe.result, probe.prepared, probe.err
	}
}

func errTooManyKeys(limit int) error {
	return tidemark.ErrInvalidRequest.Errorf("this would change more than %d keys (--max-keys) in one transaction, so nothing was changed: "+
		"do it in steps, by narrower prefixes or with start and end", limit)
}

func keyLimit(maxKeys int) int {
	if maxKeys == 0 {
		return math.MaxInt32
	}
	return maxKeys
}

// planClearing deletes the live keys in a submission's spans, but for those that it writes itself.
func (s *Store) planClearing(sub *submission) plan {
	own, limit := sub.Writes, keyLimit(sub.MaxKeys)
	return func(ctx context.Context, at Cursor) (deletions []Write, err error) {
		covered := make(map[tidemark.Key]bool, len(own))
		for i := range own {
			covered[own[i].Key] = true
		}
		for _, span := range sub.Clear {
			q := ListQuery{Space: tidemark.Objects, Prefix: span.Prefix, Start: span.Start, End: span.End, Before: Latest, Limit: changedStep}
			for more := true; more; {
				found, err := s.List(ctx, at, q)
				for _, r := range found {
					if q.After = r.Key; !covered[r.Key] {
						covered[r.Key], deletions = true, append(deletions, Write{Space: tidemark.Objects, Key: r.Key, Deleted: true})
					}
				}
				if more = len(found) == q.Limit; err != nil {
					return nil, err
				} else if len(covered) > limit {
					return nil, errTooManyKeys(limit)
				}
			}
		}
		return deletions, nil
	}
}
