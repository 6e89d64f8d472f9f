package pg

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"time"

	"github.com/tidemark-db/tidemark"
)

// Commit is a transaction to be committed: all its writes, if all its checks hold.
type Commit struct {
	Writes []Write
	Checks []Check
	Ranges []Range
	// Clear are spans whose objects are deleted before the writes. Unless MaxKeys is zero,
	// it bounds those and the writes together, and the keys of a lease.
	Clear   []Span
	MaxKeys int
	tidemark.Annotation
	Identity string
	// Scope is the prefix that the caller is limited to. It may use the leases that were made within it.
	Scope string
	// IdempotencyKey makes a repeat by the same Identity return the first result.
	IdempotencyKey string
	// Derived marks writes and checks that were worked out from a read, and may differ in a repeat.
	// The idempotency key alone then names the request, and a conflict does not use it up.
	Derived bool
	// ReportExisted asks for [Result.Existed], at the cost of a lookup.
	ReportExisted bool
}

// Write is a new revision. Unless Deleted, its value is one of Value, Body and Blob.
type Write struct {
	Space tidemark.Space
	Key   tidemark.Key
	Value []byte
	// Body is read to its end before anything is committed.
	Body io.Reader
	// Blob is the id of an upload, or of another revision's blob.
	Blob        string
	ContentType string
	ETag        string
	Deleted     bool
	// Purged marks a deletion that leaves no tombstone to list.
	Purged bool
	// An object ends with a Lease, or after a TTL, if it has either.
	Lease string
	TTL   time.Duration

	size int64
	// copyOf is an earlier revision of the key to copy.
	copyOf tidemark.TID
}

// Check is a condition on a key, tested under the commit lock.
type Check struct {
	Space tidemark.Space
	Key   tidemark.Key
	Test  Test
	TID   tidemark.TID
}

// Test is a kind of [Check].
type Test int16

// The tests. Their numbers go into stored fingerprints, and so never change.
const (
	// IsCurrent holds if TID is the key's newest revision, or TID is zero and the key does not exist.
	IsCurrent Test = iota + 1
	// MatchesOneOf holds if the key exists at the TID of any such check on it in the commit.
	MatchesOneOf
	// Exists holds if the key has a value.
	Exists
	// NotAfter holds if the key has no revision, deletions included, later than TID.
	NotAfter
	// Unfenced holds if no prefix of the key was written in [Fences] after TID,
	// and TID is not below the oldest fence or purge marker kept.
	Unfenced
	// notPacked holds if the state before TID can still be read.
	notPacked
)

// testNames are the labels of the SQL type check_test.
var testNames = map[Test]string{
	IsCurrent: "is_current", MatchesOneOf: "matches_one_of", Exists: "exists", NotAfter: "not_after",
	Unfenced: "unfenced", notPacked: "not_packed",
}

// Result describes a successful commit.
type Result struct {
	// TID is the new transaction's, or the last tid if there were no writes.
	TID tidemark.TID
	// Existed tells whether the first written key had a value before.
	Existed bool
	// Planned is how many writes the store worked out: the deletions for Clear, or the changes of a revert.
	Planned int
}

// Committed is a batch that this node has just committed.
type Committed struct {
	StoreID string
	// Previous is the log entry that directly precedes Transactions.
	Previous     tidemark.TID
	Transactions []tidemark.Transaction
}

// OnCommit has fn called after each batch, before its callers are answered.
func (s *Store) OnCommit(fn func(Committed)) { s.onCommit.Store(&fn) }

// Commit is the one write path. Failed checks give a [tidemark.ErrConflict] that
// lists their keys. ctx governs uploads and waits for prepared rivals; once sent,
// a commit runs to its end. Only [tidemark.ErrOutcomeUnknown] leaves it in doubt.
func (s *Store) Commit(ctx context.Context, c Commit) (Result, error) {
	sub := newSubmission(c)
	s.submit(ctx, sub)
	return sub.result, sub.err
}

// CommitEach commits independent transactions together, and returns a result and
// an error for each.
func (s *Store) CommitEach(ctx context.Context, commits []Commit) ([]Result, []error) {
	subs := make([]*submission, len(commits))
	for i := range commits {
		subs[i] = newSubmission(commits[i])
	}
	s.submit(ctx, subs...)
	results, errs := make([]Result, len(subs)), make([]error, len(subs))
	for i, sub := range subs {
		results[i], errs[i] = sub.result, sub.err
	}
	return results, errs
}

// kind is what a submission asks for: a label of the SQL type submission_kind.
type kind string

const (
	kindCommit kind = "commit"
	kindVote   kind = "vote"
	kindFinish kind = "finish"
	// kindRecall asks how a vote has ended.
	kindRecall kind = "recall"
	// kindCheck is a commit that writes nothing.
	kindCheck kind = "check"
	// kindUndo is a commit whose writes copy earlier revisions.
	kindUndo kind = "undo"
)

// submission is a transaction on its way through a batch.
type submission struct {
	Commit
	kind     kind
	prepared string
	// idempotency is the key as it is stored, and fingerprint a digest of the request.
	idempotency string
	fingerprint []byte
	// uploads are the blobs made for this submission alone.
	uploads []string
	// intent tells, for the fingerprint, what it is for where its writes and checks do not.
	intent string

	// ranges are its Ranges and then those of its plan, and failedRange counts from 1 to the one that did not hold.
	ranges      []rangeCheck
	failedRange int
	// searches counts how often its ranges have been searched outside the commit lock.
	searches int
	// planned is how many of its writes a plan made, and holder a vote that locks the plan's spans for it.
	planned int
	holder  string

	result Result
	err    error
	// repeated tells that the outcome is that of an earlier submission.
	repeated bool
	// endedLease or fullLease is the one that it was refused for, and pruned one that has been found to have no key to forget.
	endedLease, fullLease, pruned string
}

func newSubmission(c Commit) *submission {
	if len(c.Writes)+len(c.Clear) == 0 {
		return &submission{Commit: c, kind: kindCheck}
	}
	return &submission{Commit: c, kind: kindCommit}
}

var errLocked = tidemark.ErrLocked.Errorf(
	"prepared transactions have kept a key of this one locked for twice the transaction timeout: try again")

// submit stages the submissions and sends them.
func (s *Store) submit(ctx context.Context, subs ...*submission) {
	ready := make([]*submission, 0, len(subs))
	for _, sub := range subs {
		if sub.err = s.stage(ctx, sub); sub.err == nil && sub.Clear == nil {
			ready = append(ready, sub)
		} else if sub.err == nil {
			s.send(ctx, ready...)
			ready = ready[:0]
			s.sendPlanned(ctx, sub, s.clearing(sub))
		}
	}
	s.send(ctx, ready...)
	for _, sub := range subs {
		if sub.repeated || sub.err != nil && !errors.Is(sub.err, tidemark.ErrOutcomeUnknown) {
			s.Release(ctx, sub.uploads...)
		}
		if sub.endedLease != "" {
			s.completeEnd(ctx, sub.endedLease)
		}
	}
}

// send sends staged submissions until none is locked out or undecided.
func (s *Store) send(ctx context.Context, subs ...*submission) {
	s.sendUntil(ctx, time.Now().Add(2*s.config.TransactionTimeout), subs...)
}

// sendUntil is send with the time at which to give up on a lock.
func (s *Store) sendUntil(ctx context.Context, deadline time.Time, waiting ...*submission) {
	for pause := 5 * time.Millisecond; len(waiting) > 0; pause = min(2*pause, 200*time.Millisecond) {
		unlocked := s.unlocked.wait()
		s.commits.Do(waiting...)
		var locked, searched []*submission
		for _, sub := range waiting {
			if errors.Is(sub.err, errUndecided) {
				if sub.err = s.searchRanges(ctx, sub); sub.err == nil {
					searched = append(searched, sub)
				}
			} else if sub.fullLease != "" && s.makeRoom(ctx, sub) {
				searched = append(searched, sub)
			} else if errors.Is(sub.err, tidemark.ErrLocked) && time.Now().Before(deadline) {
				locked = append(locked, sub)
			}
		}
		// Rivals wait here, outside any batch and any lock, so they delay no one
		// and cannot deadlock. Locks ended on other nodes are found by polling.
		if searched == nil && (locked == nil || !sleep(ctx, pause/2+rand.N(pause/2), unlocked)) {
			return
		}
		waiting = append(searched, locked...)
	}
}
