package client

import (
	"hash/maphash"
	"math"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client/internal/diskcache"
)

// latest is the "before" of a read of the present.
const latest tidemark.TID = math.MaxInt64

// cache decides what may be stored, and what a stored entry proves. Client.mu guards it.
type cache struct {
	disk *diskcache.Cache
	// largest is the largest value to store; negative if the cache is off.
	largest int64

	// changed holds, for each hash of a key, the last invalidation of such a key on this stream.
	changed *[4096]tidemark.TID
	seed    maphash.Seed
	// ahead holds the tids that replies have told of and the stream has not yet,
	// with their keys; and newest, each such key's latest.
	ahead  map[tidemark.TID][]tidemark.Key
	newest map[tidemark.Key]tidemark.TID
	// committed is this client's last commit.
	committed tidemark.TID
	// streams and resets count the events after which replies in flight are not stored, and not used.
	streams, resets uint64
}

func newCache(disk *diskcache.Cache, largest int64) cache {
	return cache{
		disk: disk, largest: largest, changed: new([4096]tidemark.TID), seed: maphash.MakeSeed(),
		ahead: map[tidemark.TID][]tidemark.Key{}, newest: map[tidemark.Key]tidemark.TID{},
	}
}

// ticket is the cache's state when a request was sent.
type ticket struct {
	cursor, committed tidemark.TID
	streams, resets   uint64
}

func (c *Client) ticket() ticket {
	c.mu.Lock()
	defer c.mu.Unlock()
	return ticket{c.cache.disk.Cursor(), c.cache.committed, c.cache.streams, c.cache.resets}
}

func (c *cache) slot(key tidemark.Key) *tidemark.TID {
	return &c.changed[maphash.String(c.seed, string(key))%uint64(len(c.changed))]
}

// get fills in o if the cache can answer. With share, its value may be the cache's own.
func (c *cache) get(o *Object, key tidemark.Key, before tidemark.TID, share bool) bool {
	r, value, inMemory := c.disk.Get(key, before)
	cursor := c.disk.Cursor()
	// An open entry says nothing of the time after the cursor, and has been outdone if a reply told of a newer one.
	if r == nil || r.NextTID == 0 && (before != latest && before > cursor+1 || before == latest && len(c.newest) > 0 && r.TID < c.newest[key]) {
		return false
	}
	if o.Revision, o.Value, o.AsOf = *r, value, max(cursor, r.TID, r.NextTID); inMemory && !share {
		o.Value = make([]byte, len(value))
		copy(o.Value, value)
	}
	return true
}

// storable is the cache rule. asked and now are the cursors when a revision was
// requested and when it came; changed is no earlier than its key's last invalidation.
func storable(r tidemark.Revision, asOf, asked, now, changed tidemark.TID) bool {
	// If the stream has passed what the reply tells of without mentioning it, the reply is of a lost history.
	if told := max(r.TID, r.NextTID); asked < told && told <= now && changed < told {
		return false
	}
	return r.NextTID != 0 || changed <= asOf
}

// put takes in the objects of one reply, and reports false if a reset has voided it.
func (c *cache) put(t ticket, objects ...Object) bool {
	if t.resets != c.resets || c.largest < 0 {
		return t.resets == c.resets
	}
	items, cursor := make([]diskcache.Item, 0, len(objects)), c.disk.Cursor()
	for _, o := range objects {
		for _, tid := range [...]tidemark.TID{o.TID, o.NextTID} {
			if tid > cursor {
				c.ahead[tid], c.newest[o.Key] = append(c.ahead[tid], o.Key), max(c.newest[o.Key], tid)
			}
		}
		if t.streams == c.streams && o.Size <= c.largest && o.Size == int64(len(o.Value)) &&
			storable(o.Revision, o.AsOf, t.cursor, cursor, *c.slot(o.Key)) {
			items = append(items, diskcache.Item{Revision: o.Revision, Value: o.Value})
		}
	}
	if len(items) > 0 {
		c.disk.Put(items...)
	}
	return true
}

// advance applies invalidations, and then moves the cursor.
func (c *cache) advance(transactions []tidemark.Transaction, cursor tidemark.TID) {
	for _, t := range transactions {
		delete(c.ahead, t.TID)
		for _, change := range t.Changes {
			if *c.slot(change.Key) = t.TID; c.newest[change.Key] <= t.TID {
				delete(c.newest, change.Key)
			}
		}
	}
	for tid := range c.ahead {
		if tid <= cursor {
			c.forgetLost(tid)
		}
	}
	c.disk.Advance(transactions, cursor)
}

// forgetLost drops what was learned of a tid that is not in the log after all.
func (c *cache) forgetLost(tid tidemark.TID) {
	for _, key := range c.ahead[tid] {
		if c.newest[key] == tid {
			delete(c.newest, key)
		}
	}
	delete(c.ahead, tid)
	c.disk.Drop(func(r tidemark.Revision) bool { return r.TID == tid || r.NextTID == tid })
}

// beginStream drops what is newer than the cursor, which a failover may have lost.
func (c *cache) beginStream() {
	c.streams++
	cursor := c.disk.Cursor()
	c.disk.Drop(func(r tidemark.Revision) bool { return max(r.TID, r.NextTID) > cursor })
}

// caughtUp is called when a stream from a primary has ended its replay. What it
// has not delivered of the tids known when it began, up to known, was lost.
func (c *cache) caughtUp(known tidemark.TID) {
	for tid := range c.ahead {
		if tid <= known {
			c.forgetLost(tid)
		}
	}
	if c.committed <= known {
		c.committed = min(c.committed, c.disk.Cursor())
	}
}

// reset voids the replies in flight, and what was remembered of the old stream.
func (c *cache) reset() {
	c.resets++
	c.committed = 0
	clear(c.changed[:])
	clear(c.ahead)
	clear(c.newest)
}
