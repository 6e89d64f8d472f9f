package pg

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark"
)

// A batch is cut at these sizes, which bound how long it holds the commit lock.
// A single transaction is never cut.
const (
	maxBatchBytes      = 8 << 20
	maxBatchOperations = 4096
)

// commitAll sends the waiting submissions in as few batches as may be.
func (s *Store) commitAll(subs []*submission) {
	for len(subs) > 0 {
		n := batchLength(subs)
		s.commitBatch(subs[:n])
		subs = subs[n:]
	}
}

// batchLength returns how many of subs go into the next batch. A repeated
// idempotency key ends it, since the repeat must find the first one's record.
func batchLength(subs []*submission) int {
	var bytes, operations int
	keys := map[string]struct{}{}
	for n, sub := range subs {
		if sub.idempotency != "" {
			if _, repeated := keys[sub.idempotency]; repeated {
				return n
			}
			keys[sub.idempotency] = struct{}{}
		}
		operations, bytes = operations+sub.operations(), bytes+sub.bytes()
		if n > 0 && (bytes > maxBatchBytes || operations > maxBatchOperations) {
			return n
		}
	}
	return len(subs)
}

func (sub *submission) operations() int { return len(sub.Writes) + len(sub.Checks) }

func (sub *submission) bytes() int {
	bytes := len(sub.Description) + len(sub.Meta)
	for i := range sub.Writes {
		bytes += len(sub.Writes[i].Value)
	}
	return bytes
}

var errOutcomeUnknown = tidemark.ErrOutcomeUnknown.Errorf("the connection to the database failed during the commit, " +
	"which may or may not have taken effect: repeat it under the same Idempotency-Key, or read to find out")

func (s *Store) commitBatch(subs []*submission) {
	reply, err := s.send(subs)
	if code := sqlState(err); len(subs) > 1 && (pgerrcode.IsDataException(code) ||
		pgerrcode.IsIntegrityConstraintViolation(code) || pgerrcode.IsProgramLimitExceeded(code)) {
		// Something slipped through staging. Sent alone, it fails alone.
		for i := range subs {
			s.commitBatch(subs[i : i+1])
		}
		return
	}
	if err != nil {
		err = s.explain(context.Background(), err)
		for _, sub := range subs {
			sub.err = err
		}
		return
	}

	committed := Committed{StoreID: reply.storeID, Previous: reply.previous}
	last, results := reply.previous, reply.results
	for i, sub := range subs {
		results = sub.settle(results)
		if sub.kind == kindVote {
			sub.prepared = reply.prepared[i]
		}
		// A repeated request is answered with an old tid.
		if sub.err == nil && sub.kind != kindVote && sub.result.TID > last {
			last = sub.result.TID
			committed.Transactions = append(committed.Transactions, sub.transaction())
		}
		if sub.kind == kindFinish {
			s.unlocked.raise()
		}
	}
	if s.config.OnBatch != nil {
		s.config.OnBatch(len(subs), len(committed.Transactions))
	}
	if fn := s.onCommit.Load(); fn != nil {
		(*fn)(committed)
	}
}

type batchReply struct {
	prepared []string
	storeID  string
	previous tidemark.TID
	results  []int64
}

// send has the database commit a batch, by the cheaper procedure if that will do.
func (s *Store) send(subs []*submission) (reply batchReply, err error) {
	if s.away.Load() {
		return reply, errAway
	}
	// Large batches get more time: a second for each megabyte and each thousand operations.
	var bytes, operations int
	for _, sub := range subs {
		operations, bytes = operations+sub.operations(), bytes+sub.bytes()
	}
	ctx, cancel := context.WithTimeout(s.life, queryTimeout+time.Duration(bytes>>20+operations>>10)*time.Second)
	defer cancel()
	conn, err := s.commitPool.Acquire(ctx)
	if err != nil {
		s.config.Logger.Debug("no connection to commit on", "error", err)
		return reply, errAway
	}
	defer conn.Release()

	if s.skipAppends = max(s.skipAppends-1, 0); s.skipAppends == 0 && !slices.ContainsFunc(subs, needsDecision) {
		if reply, err = s.callAppendBatch(ctx, conn.Conn(), subs); reply.results == nil {
			// While votes are open, trying it first would send every batch twice.
			s.skipAppends = 16
		}
	}
	if err == nil && reply.results == nil {
		reply, err = s.callCommitBatch(ctx, conn.Conn(), subs)
	}
	if err == nil || wasRolledBack(err) || pgconn.SafeToRetry(err) {
		return reply, err
	}
	s.config.Logger.Warn("a commit was cut off", "transactions", len(subs), "error", err)
	return reply, errOutcomeUnknown
}

// The outcomes of commit_batch.
const (
	outcomeDone = iota
	outcomeConflict
	outcomeDoneBefore
	outcomeLocked
	outcomeUnknownBlob
	outcomePacked
	outcomeIdempotencyMismatch
	outcomeTimedOut
	outcomeAborted
	outcomeUnknownPrepared
	outcomeNotEnded
)

// settle takes the submission's part from the front of results and returns the rest.
func (sub *submission) settle(results []int64) []int64 {
	failed, rest := results[4:4+2*results[3]], results[4+2*results[3]:]
	sub.result, sub.err = Result{TID: tidemark.TID(results[1]), Existed: results[2] == 1}, nil
	switch results[0] {
	case outcomeDone, outcomeDoneBefore:
	case outcomeConflict:
		sub.err = sub.conflict(failed)
	case outcomeLocked:
		sub.err = errLocked
	case outcomeUnknownBlob:
		sub.err = tidemark.ErrUnknownBlob.Errorf("a blob of this transaction does not exist, or was collected unused: upload it again")
	case outcomePacked:
		sub.err = errUndoPacked
	case outcomeIdempotencyMismatch:
		sub.err = tidemark.ErrIdempotencyMismatch.Errorf(
			"idempotency key %q was already used for a different request: give each request its own", sub.IdempotencyKey)
	case outcomeTimedOut:
		sub.err = errTimedOut
	case outcomeAborted:
		sub.err = tidemark.ErrAborted.Errorf("the prepared transaction was aborted and wrote nothing: prepare it again")
	case outcomeUnknownPrepared:
		sub.err = errUnknownPrepared
	case outcomeNotEnded:
		sub.err = ErrRewound
	}
	return rest
}

// conflict reads pairs of an operation's position and its key's head.
func (sub *submission) conflict(failed []int64) error {
	var conflicts []tidemark.Conflict
	listed := map[tidemark.Conflict]bool{}
	for ; len(failed) > 0; failed = failed[2:] {
		check := sub.Checks[int(failed[0])-len(sub.Writes)]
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

func (sub *submission) transaction() tidemark.Transaction {
	changes := make([]tidemark.Change, len(sub.Writes))
	for i := range sub.Writes {
		changes[i] = tidemark.Change{Space: sub.Writes[i].Space, Key: sub.Writes[i].Key, Deleted: sub.Writes[i].Deleted}
	}
	return tidemark.Transaction{TID: sub.result.TID, Changes: changes}
}
