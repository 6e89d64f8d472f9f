package pg

import (
	"cmp"
	"math"
	"strings"
)

// batchArgs is a batch as commit_batch takes it. routines/types.sql explains the records.
type batchArgs struct {
	entries, writes, blobs, checks, requests, steps, probes, ranges, leases records
	payload                                                                 []byte

	// types has the OIDs of the records and labels.
	types map[string]uint32
	// checked has every key that the batch checks, and slots counts those whose first check has been added.
	checked map[spaceKey]checkedKey
	slots   int
}

// checkedKey is what the next check of a key is told of it.
type checkedKey struct {
	slot              int
	writers, deleters []int64
}

// encode returns the arrays, which are valid until the next call.
func (a *batchArgs) encode(subs []*submission, types map[string]uint32) [][]byte {
	for _, array := range [...]*records{&a.entries, &a.writes, &a.blobs, &a.checks, &a.requests, &a.steps, &a.probes, &a.ranges, &a.leases} {
		array.reset()
	}
	a.payload = reused(a.payload)
	a.types, a.checked, a.slots = types, map[spaceKey]checkedKey{}, 0
	for _, sub := range subs {
		for _, check := range sub.Checks {
			a.checked[spaceKey{check.Space, check.Key}] = checkedKey{}
		}
	}
	for i, sub := range subs {
		a.add(i+1, sub)
	}
	return [][]byte{
		a.entries.encoded(types["batch_entry"]), a.writes.encoded(types["batch_write"]), a.payload,
		a.blobs.encoded(types["batch_blob"]), a.checks.encoded(types["batch_check"]),
		a.requests.encoded(types["batch_request"]), a.steps.encoded(types["batch_step"]), a.probes.encoded(types["batch_probe"]),
		a.ranges.encoded(types["batch_range"]), a.leases.encoded(types["batch_lease"]),
	}
}

func (a *batchArgs) add(n int, sub *submission) {
	if len(sub.Writes) > 0 || sub.kind == kindVote {
		a.entries.begin(n).text(encodeChanges(sub.Writes)).
			textOrNull(sub.User).textOrNull(sub.Description).textOrNull(string(sub.Meta)).textOrNull(sub.Identity).end()
	}
	conditions := sub.conditions()
	for i, c := range conditions {
		a.addCheck(n, i == len(conditions)-1, c)
	}
	for i, r := range sub.ranges {
		if !r.skip {
			a.ranges.begin(n).int4(i + 1).text(r.low).text(r.high).int8(int64(r.asOf)).int8(int64(r.since)).textOrNull(string(r.changed)).
				int4(sub.rangeBudget()).int4OrNull(int(r.hold.Milliseconds())).textOrNull(sub.holder).end()
		}
	}
	for i := range sub.Writes {
		w := &sub.Writes[i]
		a.writes.begin(n).int2(spaceNumber(w.Space)).text(string(w.Key)).boolean(w.Deleted).boolean(w.Purged).int8(w.size).
			textOrNull(w.ContentType).textOrNull(cmp.Or(w.leaseName(), w.ETag)).textOrNull(w.Blob).int8OrNull(int64(w.copyOf)).int4OrNull(a.addValue(w)).end()
		// The blobs of a finish have been kept for it.
		if w.Blob != "" && sub.kind != kindFinish {
			a.blobs.begin(n).text(w.Blob).end()
		}
		// What a vote or a finish writes is locked, so no check gets as far as asking.
		if sub.kind == kindCommit || sub.kind == kindUndo {
			a.noteWriter(n, w)
		}
	}
	a.addLeases(n, sub)
	if sub.idempotency != "" {
		a.requests.begin(n).bytea([]byte(sub.idempotency)).bytea(sub.fingerprint).boolean(sub.Derived).int4OrNull(sub.planned).end()
	}
	if sub.kind != kindCommit {
		a.steps.begin(n).label(a.types["submission_kind"], string(sub.kind)).textOrNull(sub.prepared).boolean(len(sub.Writes) > 0).end()
	}
	if sub.ReportExisted && len(sub.Writes) > 0 {
		a.probes.begin(n).int2(spaceNumber(sub.Writes[0].Space)).text(string(sub.Writes[0].Key)).end()
	}
}

func (a *batchArgs) addLeases(n int, sub *submission) {
	var keys map[string][]string
	for i := range sub.Writes {
		if name := sub.Writes[i].leaseName(); name != "" {
			if keys == nil {
				keys = map[string][]string{}
			}
			keys[name] = append(keys[name], string(sub.Writes[i].Key))
		}
	}
	for name, leased := range keys {
		most := keyLimit(sub.MaxKeys)
		if sub.kind == kindFinish || strings.HasPrefix(name, "-") {
			most = 0
		}
		a.leases.begin(n).label(a.types["submission_kind"], string(sub.kind)).text(name).text(strings.Join(leased, "\n")).
			text(sub.Scope).int4OrNull(min(most, math.MaxInt32)).end()
	}
}

// addValue returns where in the payload a write's value starts, counting from 1, or 0 if it has none of its own.
func (a *batchArgs) addValue(w *Write) (start int) {
	if w.Deleted || w.Blob != "" || w.copyOf != 0 {
		return 0
	}
	start, a.payload = len(a.payload)+1, append(a.payload, w.Value...)
	return start
}

func (a *batchArgs) noteWriter(n int, w *Write) {
	key, checked := a.checked[spaceKey{w.Space, w.Key}]
	if !checked {
		return
	}
	if key.writers = append(key.writers, int64(n)); w.Deleted {
		key.deleters = append(key.deleters, int64(n))
	}
	a.checked[spaceKey{w.Space, w.Key}] = key
}

func (a *batchArgs) addCheck(n int, last bool, c condition) {
	key := a.checked[spaceKey{c.Space, c.Key}]
	seen := key.slot != 0
	if !seen {
		a.slots++
		key.slot = a.slots
	}
	a.checks.begin(n).boolean(last).int4(c.position).label(a.types["check_test"], testNames[c.Test]).
		int2(spaceNumber(c.Space)).text(string(c.Key)).int8(int64(c.TID)).int8sOrNull(c.oneOf).
		int4(key.slot).boolean(seen).int4sOrNull(key.writers).int4sOrNull(key.deleters).end()
	a.checked[spaceKey{c.Space, c.Key}] = checkedKey{slot: key.slot}
}

// condition is a check as the database makes it.
type condition struct {
	Check
	// position counts the submission's writes and then its checks. Idempotency records hold it.
	position int
	oneOf    []int64
}

// conditions returns a submission's checks. A key's checks of [MatchesOneOf] become
// one, whose failure is reported as that of the last.
func (sub *submission) conditions() (all []condition) {
	var alternatives map[spaceKey]int
	for i, check := range sub.Checks {
		c := condition{Check: check, position: len(sub.Writes) + i}
		if check.Test != MatchesOneOf {
			all = append(all, c)
			continue
		}
		if alternatives == nil {
			alternatives = map[spaceKey]int{}
		}
		at, known := alternatives[spaceKey{check.Space, check.Key}]
		if !known {
			at, all = len(all), append(all, c)
			alternatives[spaceKey{check.Space, check.Key}] = at
		}
		c.oneOf = append(all[at].oneOf, int64(check.TID))
		all[at] = c
	}
	return all
}
