package pg

import (
	"slices"

	"github.com/tidemark-db/tidemark"
)

// A batch is cut at these sizes, which bound how long it holds the commit lock.
// A single transaction is never cut.
const (
	maxBatchBytes      = 8 << 20
	maxBatchOperations = 4096
)

// batchLength returns how many of subs go into the next batch.
func batchLength(subs []*submission) int {
	so := batchSoFar{requests: map[string]bool{}, voted: map[spaceKey]bool{}}
	for n, sub := range subs {
		if n > 0 && !so.admits(sub) {
			return n
		}
		so.add(sub)
		so.subs = subs[:n+1]
	}
	return len(subs)
}

// batchSoFar is what the submissions of a batch mean for one that would follow them.
type batchSoFar struct {
	bytes, operations int
	requests          map[string]bool
	// voted holds the keys that votes lock, and whether they do so exclusively.
	voted  map[spaceKey]bool
	fences bool
	// subs are the submissions, and votedRanges what those that are votes lock.
	subs        []*submission
	votedRanges []rangeCheck
}

// admits refuses a submission that is too much, and one that must find in the tables
// what the batch has yet to put there: an idempotency record, a lock, a fence or a write within its ranges.
func (so *batchSoFar) admits(sub *submission) bool {
	if so.bytes+sub.bytes() > maxBatchBytes || so.operations+sub.operations() > maxBatchOperations || so.requests[sub.idempotency] {
		return false
	}
	for _, check := range sub.Checks {
		if so.voted[spaceKey{check.Space, check.Key}] || check.Test == Unfenced && so.fences {
			return false
		}
	}
	for i := range sub.Writes {
		if _, locked := so.voted[spaceKey{sub.Writes[i].Space, sub.Writes[i].Key}]; locked || within(so.votedRanges, &sub.Writes[i]) {
			return false
		}
	}
	if len(sub.ranges) == 0 {
		return true
	}
	for _, r := range sub.ranges {
		if slices.ContainsFunc(so.votedRanges, func(voted rangeCheck) bool { return voted.hold > 0 && r.overlaps(voted.bounds) }) {
			return false
		}
	}
	for _, earlier := range so.subs {
		for i := range earlier.Writes {
			if within(sub.ranges, &earlier.Writes[i]) {
				return false
			}
		}
	}
	return true
}

func within(ranges []rangeCheck, w *Write) bool {
	return w.Space == tidemark.Objects && slices.ContainsFunc(ranges, func(r rangeCheck) bool { return r.contains(w.Key) })
}

func (so *batchSoFar) add(sub *submission) {
	so.bytes, so.operations = so.bytes+sub.bytes(), so.operations+sub.operations()
	if sub.idempotency != "" {
		so.requests[sub.idempotency] = true
	}
	so.fences = so.fences || slices.ContainsFunc(sub.Writes, func(w Write) bool { return w.Space == Fences })
	if sub.kind != kindVote {
		return
	}
	so.votedRanges = append(so.votedRanges, sub.ranges...)
	for _, check := range sub.Checks {
		so.voted[spaceKey{check.Space, check.Key}] = false
	}
	for i := range sub.Writes {
		so.voted[spaceKey{sub.Writes[i].Space, sub.Writes[i].Key}] = true
	}
}

// operations counts a range as the few lookups that it usually takes.
func (sub *submission) operations() int {
	return max(len(sub.Writes)+len(sub.Checks)+32*len(sub.ranges), 1)
}

func (sub *submission) bytes() int {
	bytes := len(sub.Description) + len(sub.Meta)
	for i := range sub.Writes {
		if bytes += len(sub.Writes[i].Value); sub.Writes[i].copyOf != 0 && sub.Writes[i].size <= InlineLimit {
			bytes += int(sub.Writes[i].size)
		}
	}
	return bytes
}
