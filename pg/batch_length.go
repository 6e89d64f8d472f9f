package pg

import "slices"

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
}

// admits refuses a submission that is too much, and one that must find in the tables
// what the batch has yet to put there: an idempotency record, a lock or a fence.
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
		if _, locked := so.voted[spaceKey{sub.Writes[i].Space, sub.Writes[i].Key}]; locked {
			return false
		}
	}
	return true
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
	for _, check := range sub.Checks {
		so.voted[spaceKey{check.Space, check.Key}] = false
	}
	for i := range sub.Writes {
		so.voted[spaceKey{sub.Writes[i].Space, sub.Writes[i].Key}] = true
	}
}

func (sub *submission) operations() int { return max(len(sub.Writes)+len(sub.Checks), 1) }

func (sub *submission) bytes() int {
	bytes := len(sub.Description) + len(sub.Meta)
	for i := range sub.Writes {
		bytes += len(sub.Writes[i].Value)
	}
	return bytes
}
