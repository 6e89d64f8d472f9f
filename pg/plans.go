package pg

import (
	"context"
	"crypto/rand"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
)

// plan is writes that are worked out from the state of some spans.
type plan struct {
	spans []bounds
	// whole returns the writes at a cursor, and some those for only some keys. There may be no more than limit.
	whole func(ctx context.Context, at Cursor) ([]Write, error)
	some  func(ctx context.Context, at Cursor, keys []string) ([]Write, error)
	limit int
	// maxKeys is the flag's value that the limit comes from.
	maxKeys int

	// writes are right at the cursor, if that is set.
	writes []Write
	at     Cursor
}

// update brings a plan up to the present. It works out again only the keys that have changed, if it can tell those.
func (s *Store) update(ctx context.Context, p *plan) (err error) {
	var now Head
	if err := s.run(ctx, s.loads, query(`SELECT `+headColumns+` FROM current_store() s`, int64(p.at.TID)).into(now.targets()...)); err != nil {
		return err
	}
	from, changed := p.at, []string(nil)
	patchable := now.Break(from) == "" && from.TID >= now.PackHorizon
	if p.at = (Cursor{}); patchable {
		changed, err = findChanged(ctx, s, now.Cursor, p.spans, from.TID, maxSeen, asTheyAre)
	}
	if err == nil && (!patchable || len(changed) > maxSeen) {
		p.writes, err = p.whole(ctx, now.Cursor)
	} else if err == nil {
		slices.Sort(changed)
		p.writes = slices.DeleteFunc(p.writes, func(w Write) bool { _, found := slices.BinarySearch(changed, string(w.Key)); return found })
		for keys := range slices.Chunk(changed, changedStep) {
			writes, err := p.some(ctx, now.Cursor, keys)
			if p.writes = append(p.writes, writes...); err != nil {
				return err
			}
		}
	}
	if err == nil && patchable {
		// A pack that began meanwhile may have hidden a change.
		var head Head
		if head, err = s.head(ctx); err == nil && from.TID < head.PackHorizon {
			err = ErrRewound
		}
	}
	if err != nil {
		return err
	} else if len(p.writes) > p.limit {
		return errTooManyKeys(p.maxKeys)
	}
	sortByKey(p.writes)
	p.at = now.Cursor
	return nil
}

func sortByKey(writes []Write) {
	slices.SortFunc(writes, func(a, b Write) int { return strings.Compare(string(a.Key), string(b.Key)) })
}

const (
	// holdFor is how long a hold waits for the votes within it to end.
	holdFor = time.Second
	// betweenHolds is how long others are then let in, if one of those votes is still open.
	betweenHolds = 3 * holdFor
)

// sendPlanned sends a staged submission with a plan's writes before its own, on condition that the plan's spans have not
// changed since. The work is thus done outside the commit lock. If others keep getting in between, it holds the spans
// for a moment. Between holds it lets go for a while, since it may be waiting for someone who waits for it.
func (s *Store) sendPlanned(ctx context.Context, sub *submission, p *plan) {
	// The fingerprint has been taken, and what follows may differ in a repeat.
	sub.Derived = true
	own, given, kind := sub.Writes, sub.ranges, sub.kind
	var unplanned bool
	// try waits for locks until a time, and reports whether the submission is settled.
	try := func(until time.Time) bool {
		if sub.err = s.update(ctx, p); sub.err != nil {
			unplanned = !errors.Is(sub.err, ErrRewound)
			return unplanned
		}
		sub.Writes, sub.planned, sub.ranges, sub.failedRange = slices.Concat(p.writes, own), len(p.writes), slices.Clone(given), 0
		for _, b := range p.spans {
			sub.ranges = append(sub.ranges, rangeCheck{bounds: b, asOf: p.at.TID, since: p.at.TID})
		}
		if sub.kind, sub.searches = kind, 0; kind != kindVote && len(sub.Writes) == 0 {
			sub.kind = kindCheck
		}
		s.sendUntil(ctx, until, sub)
		return sub.failedRange <= len(given) && !errors.Is(sub.err, tidemark.ErrLocked)
	}
	deadline := time.Now().Add(2 * s.config.TransactionTimeout)
	// The second try leaves little to work out under the hold.
	settled := try(time.Time{})
	for settled = settled || try(time.Time{}); !settled; {
		release, err := s.hold(ctx, sub, p.spans, deadline)
		if err != nil {
			sub.err = err
			return
		}
		for until := time.Now().Add(holdFor); !settled && time.Now().Before(until) && ctx.Err() == nil; {
			settled = try(until)
		}
		if release(); !settled && (time.Now().After(deadline) || ctx.Err() != nil) {
			sub.err = errLocked
			return
		}
		settled = settled || try(time.Now().Add(betweenHolds))
	}
	if unplanned && sub.idempotency != "" {
		s.recall(ctx, sub)
	}
}

// hold has a vote keep other writers out of some spans. If the node dies, that times out soon after it would have let go.
func (s *Store) hold(ctx context.Context, sub *submission, spans []bounds, deadline time.Time) (release func(), _ error) {
	vote := &submission{Commit: Commit{Identity: sub.Identity}, kind: kindVote, prepared: rand.Text()}
	for _, b := range spans {
		vote.ranges = append(vote.ranges, rangeCheck{bounds: b, hold: 4 * holdFor})
	}
	if s.sendUntil(ctx, deadline, vote); errors.Is(vote.err, tidemark.ErrOutcomeUnknown) {
		return nil, tidemark.ErrUnavailable.Errorf("the database failed before the transaction was sent, and nothing was written: try again")
	} else if vote.err != nil {
		return nil, vote.err
	}
	sub.holder = vote.prepared
	return func() {
		sub.holder = ""
		if err := s.Abort(context.WithoutCancel(ctx), vote.prepared); err != nil {
			s.config.Logger.Debug("a prefix stays locked until its hold times out", "error", err)
		}
	}, nil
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
		"do it in steps, by narrower prefixes", limit)
}

func keyLimit(maxKeys int) int {
	if maxKeys == 0 {
		return math.MaxInt32
	}
	return maxKeys
}

// clearing is the plan that deletes the live keys in a submission's spans, but for those that it writes itself.
func (s *Store) clearing(sub *submission) *plan {
	p, own := &plan{limit: keyLimit(sub.MaxKeys) - len(sub.Writes), maxKeys: sub.MaxKeys}, map[tidemark.Key]bool{}
	for i := range sub.Writes {
		own[sub.Writes[i].Key] = true
	}
	for _, span := range sub.Clear {
		p.spans = append(p.spans, span.bounds())
	}
	p.spans = merge(p.spans)
	add := func(deletions []Write, key tidemark.Key) []Write {
		if own[key] {
			return deletions
		}
		return append(deletions, Write{Space: tidemark.Objects, Key: key, Deleted: true})
	}
	p.whole = func(ctx context.Context, at Cursor) (deletions []Write, _ error) {
		for _, b := range p.spans {
			q := ListQuery{Space: tidemark.Objects, Start: b.low, End: b.high, Before: Latest, Limit: changedStep}
			for more := b.low < b.high; more && len(deletions) <= p.limit; {
				found, err := s.List(ctx, at, q)
				if err != nil {
					return nil, err
				}
				for _, r := range found {
					q.After, deletions = r.Key, add(deletions, r.Key)
				}
				more = len(found) == q.Limit
			}
		}
		return deletions, nil
	}
	p.some = func(ctx context.Context, at Cursor, keys []string) (deletions []Write, _ error) {
		heads, _, err := s.Heads(ctx, at, tidemark.Objects, keys)
		for i, head := range heads {
			if head.Exists() {
				deletions = add(deletions, tidemark.Key(keys[i]))
			}
		}
		return deletions, err
	}
	return p
}
