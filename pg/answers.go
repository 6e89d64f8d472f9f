package pg

import (
	"fmt"
	"slices"

	"github.com/tidemark-db/tidemark"
)

// outcome is a label of the SQL type commit_outcome.
type outcome string

const (
	outcomeDone                outcome = "done"
	outcomeConflict            outcome = "conflict"
	outcomeLocked              outcome = "locked"
	outcomeUnknownBlob         outcome = "unknown_blob"
	outcomePacked              outcome = "packed"
	outcomeIdempotencyMismatch outcome = "idempotency_mismatch"
	outcomeTimedOut            outcome = "timed_out"
	outcomeAborted             outcome = "aborted"
	outcomeUnknownPrepared     outcome = "unknown_prepared"
	outcomeNotEnded            outcome = "not_ended"
	outcomeUndecided           outcome = "undecided"
	outcomeErased              outcome = "erased"
	outcomeLeaseEnded          outcome = "lease_ended"
	outcomeForeignLease        outcome = "foreign_lease"
	outcomeOutsideLease        outcome = "outside_lease"
	outcomeLeaseFull           outcome = "lease_full"
	outcomeNotRenewable        outcome = "not_renewable"
	outcomeTooManyLeases       outcome = "too_many_leases"
)

// answer is the SQL type batch_answer.
type answer struct {
	N        int     `json:"n"`
	Outcome  outcome `json:"outcome"`
	TID      int64   `json:"tid"`
	Existed  bool    `json:"existed"`
	Prepared string  `json:"prepared"`
	Failures []int64 `json:"failures"`
	Repeated bool    `json:"repeated"`
}

func (a *answer) settle(sub *submission) {
	sub.result, sub.err = Result{TID: tidemark.TID(a.TID), Existed: a.Existed}, a.refusal(sub)
	if sub.repeated = a.Repeated; !a.Repeated {
		sub.result.Planned = sub.planned
	} else if sub.err == nil && len(a.Failures) > 0 {
		sub.result.Planned = int(a.Failures[0])
	}
	if sub.kind == kindVote && sub.err == nil {
		sub.prepared = a.Prepared
	}
}

func (a *answer) refusal(sub *submission) error {
	switch a.Outcome {
	case outcomeDone:
		return nil
	case outcomeConflict:
		if a.Failures[0] < 0 {
			return a.rangeConflict(sub)
		}
		return a.conflict(sub)
	case outcomeUndecided:
		return errUndecided
	case outcomeErased:
		return errErased(tidemark.Key(a.Prepared))
	case outcomeLocked:
		return errLocked
	case outcomeUnknownBlob:
		if !slices.ContainsFunc(sub.Writes, func(w Write) bool { return w.Blob != "" && !slices.Contains(sub.uploads, w.Blob) }) {
			return tidemark.ErrUnavailable.Errorf("the uploaded value was lost before its commit, as to an erase of the same bytes, and nothing was written: send it again")
		}
		return tidemark.ErrUnknownBlob.Errorf("a blob of this transaction does not exist, or was collected unused: upload it again")
	case outcomePacked:
		return errStatePacked
	case outcomeIdempotencyMismatch:
		return tidemark.ErrIdempotencyMismatch.Errorf(
			"idempotency key %q was already used for a different request: give each request its own", sub.IdempotencyKey)
	case outcomeTimedOut:
		return errTimedOut
	case outcomeAborted:
		return tidemark.ErrAborted.Errorf("the prepared transaction was aborted and wrote nothing: prepare it again")
	case outcomeUnknownPrepared:
		return errUnknownPrepared
	case outcomeNotEnded:
		return ErrRewound
	case outcomeLeaseEnded:
		sub.endedLease = a.Prepared
		return errLeaseEnded(a.Prepared)
	case outcomeForeignLease:
		return tidemark.ErrForbidden.Errorf("lease %q was made with credentials that reach keys outside the caller's prefix %q", a.Prepared, sub.Scope)
	case outcomeOutsideLease:
		return tidemark.ErrForbidden.Errorf("lease %q was made with credentials that are limited to a prefix, and takes no key outside it", a.Prepared)
	case outcomeLeaseFull:
		sub.fullLease = a.Prepared
		return tidemark.ErrInvalidRequest.Errorf("lease %q would have more than %d keys (--max-keys), so nothing was written: use several leases", a.Prepared, sub.MaxKeys)
	case outcomeNotRenewable:
		return tidemark.ErrInvalidRequest.Errorf("lease %q stands for the ttl of a write, and cannot be renewed: write the key again", a.Prepared)
	case outcomeTooManyLeases:
		return tidemark.ErrTooManyLeases.Errorf("the store has as many leases as --max-leases allows: end some, or let more keys share one")
	}
	return fmt.Errorf("the database answered a commit with the outcome %q", a.Outcome)
}

func (a *answer) rangeConflict(sub *submission) error {
	sub.failedRange = int(-a.Failures[0])
	asOf := sub.ranges[sub.failedRange-1].asOf
	if a.Prepared == "" {
		return tidemark.ErrConflict.Errorf("whether a range has changed since %d can no longer be told, as that tid has been packed away "+
			"or is not in the log, and nothing was written: list it again and retry with the listing's as_of", asOf)
	}
	err := tidemark.ErrConflict.Errorf("key %q has been written or deleted since its range was read at %d, and nothing was written: read again and retry", a.Prepared, asOf)
	err.Conflicts = []tidemark.Conflict{{Key: tidemark.Key(a.Prepared), ExpectedTID: asOf, CurrentTID: tidemark.TID(a.Failures[1])}}
	return err
}

func (a *answer) conflict(sub *submission) error {
	var conflicts []tidemark.Conflict
	listed := map[tidemark.Conflict]bool{}
	for failed := a.Failures; len(failed) > 0; failed = failed[2:] {
		check := sub.Checks[int(failed[0])-len(sub.Writes)]
		// Schema version 5 recorded a deletion's tid negated.
		c := tidemark.Conflict{Key: check.Key, ExpectedTID: check.TID, CurrentTID: tidemark.TID(max(failed[1], 0))}
		if !listed[c] {
			listed[c] = true
			conflicts = append(conflicts, c)
		}
	}
	err := tidemark.ErrConflict.Errorf("key %q has changed (%d in conflict in all) and nothing was written: read again and retry",
		conflicts[0].Key, len(conflicts))
	err.Conflicts = conflicts
	return err
}
