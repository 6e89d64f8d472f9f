package invalidations

import (
	"cmp"
	"encoding/json"
	"slices"
	"sync"

	"github.com/tidemark-db/tidemark"
)

// ringBytes bounds the recent log kept in memory. Subscribers further behind read the database.
const ringBytes = 4 << 20

// Invalidation is a transaction's tid and changes. It is shared, and must not be modified.
type Invalidation struct {
	tidemark.Transaction
	encode  sync.Once
	encoded []byte
}

// JSON returns the transaction as JSON, encoded once for all subscribers.
func (i *Invalidation) JSON() []byte {
	// Tids, strings and booleans always encode.
	i.encode.Do(func() { i.encoded, _ = json.Marshal(&i.Transaction) })
	return i.encoded
}

// size estimates the memory held, the encoding included.
func (i *Invalidation) size() int {
	size := 200
	for _, change := range i.Changes {
		size += 100 + 2*len(change.Key)
	}
	return size
}

func share(transactions []tidemark.Transaction) []*Invalidation {
	shared := make([]*Invalidation, len(transactions))
	for i, t := range transactions {
		shared[i] = &Invalidation{Transaction: t}
	}
	return shared
}

// ring is the most recent stretch of the log.
type ring struct {
	// base is the log entry just before entries.
	base    tidemark.TID
	entries []*Invalidation
	bytes   int
}

func (r *ring) add(news []tidemark.Transaction) {
	for _, entry := range share(news) {
		r.entries = append(r.entries, entry)
		r.bytes += entry.size()
	}
	// The newest stays whatever its size, so that it too is encoded only once.
	for r.bytes > ringBytes && len(r.entries) > 1 {
		r.base = r.entries[0].TID
		r.bytes -= r.entries[0].size()
		r.entries[0] = nil
		r.entries = r.entries[1:]
	}
}

// after returns the entries that follow a tid, or false if the ring does not hold
// that tid. They are valid until the next add.
func (r *ring) after(tid tidemark.TID) ([]*Invalidation, bool) {
	if tid == r.base {
		return r.entries, true
	}
	at, found := slices.BinarySearchFunc(r.entries, tid, func(entry *Invalidation, tid tidemark.TID) int {
		return cmp.Compare(entry.TID, tid)
	})
	if !found {
		return nil, false
	}
	return r.entries[at+1:], true
}

func (r *ring) has(tid tidemark.TID) bool {
	_, held := r.after(tid)
	return held
}
