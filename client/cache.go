package client

import (
	"hash/maphash"
	"math"
	"strings"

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
	// holder names the client's credentials, and scope is the prefix of the keys that its stream tells of.
	holder, scope string
	// prefixes, if any, are those of the keys to store.
	prefixes []string
	// barred hides entries that were stored under other credentials, until it is known which of them these cover.
	barred bool

	// changed holds, for each hash of a key, the last invalidation of such a key on this stream.
	changed *[4096]tidemark.TID
	seed    maphash.Seed
	// ahead holds the tids that replies have told of and the stream has not yet,
	// with their keys; and newest, each such key's latest.
	ahead  map[tidemark.TID][]tidemark.Key
	newest map[tidemark.Key]tidemark.TID
	// floor is the last commit that this client made or watched, below which no read may go.
	floor tidemark.TID
	// unseen is the last of those whose keys are not in ahead. Until the cursor is there, any open entry may be outdone.
	unseen tidemark.TID
	// moved, if not nil, is closed when the cursor next moves.
	moved chan struct{}
	// streams and resets count the events after which replies in flight are not stored (new streams and erases), and not used.
	streams, resets uint64
}

func newCache(disk *diskcache.Cache, size int64, holder string, prefixes []string) cache {
	largest := min(size/4, 1<<30)
	if size < 0 {
		largest = -1
	}
	return cache{
		disk: disk, largest: largest, holder: holder, prefixes: prefixes, barred: disk.Holder() != "" && disk.Holder() != holder,
		changed: new([4096]tidemark.TID), seed: maphash.MakeSeed(),
		ahead: map[tidemark.TID][]tidemark.Key{}, newest: map[tidemark.Key]tidemark.TID{},
	}
}

// off needs no lock.
func (c *cache) off() bool { return c.largest < 0 }

// follows reports whether a key is among those that the options ask for. It needs no lock.
func (c *cache) follows(key tidemark.Key) bool { return len(c.prefixes) == 0 || under(c.prefixes, key) }

// covers reports whether the stream is sure to tell of a key.
func (c *cache) covers(key tidemark.Key) bool {
	return strings.HasPrefix(string(key), c.scope) && c.follows(key)
}

// ticket is the cache's state when a request was sent.
type ticket struct {
	cursor, floor   tidemark.TID
	streams, resets uint64
}

func (c *Client) ticket() ticket {
	c.mu.Lock()
	defer c.mu.Unlock()
	return ticket{c.cache.disk.Cursor(), c.cache.floor, c.cache.streams, c.cache.resets}
}

func (c *cache) slot(key tidemark.Key) *tidemark.TID {
	return &c.changed[maphash.String(c.seed, string(key))%uint64(len(c.changed))]
}

// get fills in o if the cache can answer. With share, its value may be the cache's own.
func (c *cache) get(o *Object, key tidemark.Key, before tidemark.TID, share bool) bool {
	if c.barred {
		return false
	}
	r, value, inMemory := c.disk.Get(key, before)
	cursor := c.disk.Cursor()
	// An open entry says nothing of the time after the cursor, and has been outdone if a reply told of a newer one.
	if r == nil || r.NextTID == 0 && (before != latest && before > cursor+1 || before == latest && len(c.newest) > 0 && r.TID < c.newest[key]) {
		return false
	}
	if o.Revision, o.Value, o.AsOf = r.Revision, value, max(cursor, r.TID, r.NextTID, r.Since); inMemory && !share {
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

// put takes in objects that were read before a tid, and reports false if a reset has voided them.
func (c *cache) put(t ticket, before tidemark.TID, objects ...Object) bool {
	if t.resets != c.resets || c.off() {
		return t.resets == c.resets
	}
	items, cursor := make([]diskcache.Item, 0, len(objects)), c.disk.Cursor()
	for _, o := range objects {
		c.note(o.Key, o.TID)
		c.note(o.Key, o.NextTID)
		if t.streams == c.streams && o.Size <= c.largest && o.Size == int64(len(o.Value)) && c.covers(o.Key) &&
			storable(o.Revision, o.AsOf, t.cursor, cursor, *c.slot(o.Key)) {
			items = append(items, diskcache.Item{Entry: diskcache.Entry{Revision: o.Revision, Since: min(before-1, o.AsOf)}, Value: o.Value})
		}
	}
	if len(items) > 0 {
		c.disk.Put(items...)
	}
	return true
}

// note keeps a key's older entries from being served as current, if the stream has yet to tell of a tid that changed it.
func (c *cache) note(key tidemark.Key, tid tidemark.TID) {
	if tid > c.disk.Cursor() && !c.off() && c.follows(key) {
		c.ahead[tid], c.newest[key] = append(c.ahead[tid], key), max(c.newest[key], tid)
	}
}

// awaitCursor returns nil if the cursor has reached a tid, or else a channel that is closed when it moves.
func (c *cache) awaitCursor(tid tidemark.TID) <-chan struct{} {
	if c.disk.Cursor() >= tid {
		return nil
	}
	if c.moved == nil {
		c.moved = make(chan struct{})
	}
	return c.moved
}

// advance applies invalidations, and then moves the cursor. A sync by request may have done either already.
func (c *cache) advance(transactions []tidemark.Transaction, cursor tidemark.TID) {
	for _, t := range transactions {
		delete(c.ahead, t.TID)
		for _, change := range t.Changes {
			slot := c.slot(change.Key)
			if *slot = max(*slot, t.TID); c.newest[change.Key] <= t.TID {
				delete(c.newest, change.Key)
			}
		}
	}
	for tid := range c.ahead {
		if tid <= cursor {
			c.forgetLost(tid)
		}
	}
	if c.disk.Advance(transactions, max(cursor, c.disk.Cursor())); c.moved != nil {
		close(c.moved)
		c.moved = nil
	}
}

// forgetLost drops what was learned of a tid that is not in the log after all.
func (c *cache) forgetLost(tid tidemark.TID) {
	for _, key := range c.ahead[tid] {
		if c.newest[key] == tid {
			delete(c.newest, key)
		}
	}
	delete(c.ahead, tid)
	c.disk.Drop(func(r diskcache.Entry) bool { return r.TID == tid || r.NextTID == tid })
}

// beginStream drops what is newer than the cursor, which a failover may have lost, and what lies
// outside the prefixes or the stream's scope, if the node has told that.
func (c *cache) beginStream(scope *string) {
	if c.streams, c.scope = c.streams+1, ""; scope != nil {
		c.scope = *scope
	}
	cursor := c.disk.Cursor()
	c.disk.Drop(func(r diskcache.Entry) bool {
		return max(r.TID, r.NextTID, r.Since) > cursor || !c.covers(r.Key)
	})
	if c.barred && scope == nil {
		// The cursor is about to pass over changes that these credentials may not hear of.
		c.disk.SetHolder("")
	} else if c.barred && c.disk.Holder() != "" {
		c.vouch()
	}
}

// known returns the latest tid that has been heard of.
func (c *cache) known() tidemark.TID {
	known := c.floor
	for tid := range c.ahead {
		known = max(known, tid)
	}
	return known
}

// vouch records that the cursor covers every entry, under this client's credentials.
func (c *cache) vouch() {
	c.disk.SetHolder(c.holder)
	c.barred = false
}

// caughtUp is called when a stream from a primary has ended its replay. What it
// has not delivered of the tids known before it was opened, up to known, was lost.
func (c *cache) caughtUp(known tidemark.TID) {
	for tid := range c.ahead {
		if tid <= known {
			c.forgetLost(tid)
		}
	}
	c.lowerFloor(known)
}

// lowerFloor is called when the cursor covers all that a primary has of the tids up to known.
func (c *cache) lowerFloor(known tidemark.TID) {
	if c.floor <= known {
		c.floor = min(c.floor, c.disk.Cursor())
		c.unseen = min(c.unseen, c.floor)
	}
}

// reset voids the replies in flight, and what was remembered of the old stream. Within a store
// the floor stays, since only a primary can tell a commit that was lost from one that a standby lacks.
func (c *cache) reset(sameStore bool) {
	if c.resets++; !sameStore {
		c.floor = 0
	}
	c.unseen = c.floor
	clear(c.changed[:])
	clear(c.ahead)
	clear(c.newest)
}
