// Package diskcache keeps revisions in two append-only files, behind a bounded
// memory tier. It is not safe for concurrent use.
//
// An entry is open until it has a next tid. An open entry was current at the
// cursor, or at its own tid if that is later.
package diskcache

import (
	"cmp"
	"slices"
	"time"
	"unique"

	"github.com/gofrs/flock"

	"github.com/tidemark-db/tidemark"
)

// Cache is an open cache. It stores nothing until it has a store id.
type Cache struct {
	size    int64
	files   [2]file
	current int
	lock    *flock.Flock
	// err is the failure that ended writing.
	err error

	storeID             string
	cursor, savedCursor tidemark.TID
	savedAt             time.Time
	// entries holds each key's entries in tid order.
	entries map[tidemark.Key][]*entry

	// resident lists the entries that have their value in memory, oldest first.
	resident            []*entry
	memory, memoryLimit int64
}

type entry struct {
	tidemark.Revision
	file           int
	offset, length int64
	value          []byte
}

// Item is a revision and its value, or an absence.
type Item struct {
	tidemark.Revision
	Value []byte
}

// StoreID is empty for a new cache.
func (c *Cache) StoreID() string { return c.storeID }

// Cursor is the tid through which invalidations have been applied.
func (c *Cache) Cursor() tidemark.TID { return c.cursor }

// Restart sets any contents aside and begins as an empty cache of a store.
func (c *Cache) Restart(storeID string, cursor tidemark.TID) {
	if c.storeID != "" && c.err == nil {
		c.err = cmp.Or(c.files[0].setAside(), c.files[1].setAside())
	}
	clear(c.entries)
	if c.storeID, c.cursor = storeID, cursor; c.err == nil {
		c.err = c.begin(0)
	}
}

// Get returns the newest entry before a tid, unless it ended earlier, or else nil. The revision
// is valid until the next call. The value is shared if it is inMemory, and otherwise the caller's.
func (c *Cache) Get(key tidemark.Key, before tidemark.TID) (r *tidemark.Revision, value []byte, inMemory bool) {
	entries := c.entries[key]
	at := len(entries)
	if at > 0 && entries[at-1].TID >= before {
		at, _ = slices.BinarySearchFunc(entries, before, byTID)
	}
	if at == 0 || entries[at-1].NextTID != 0 && entries[at-1].NextTID < before {
		return nil, nil, false
	}
	e := entries[at-1]
	if value, inMemory = e.value, e.value != nil; !inMemory && e.Size > 0 {
		data, f := make([]byte, e.length), &c.files[e.file]
		if _, err := f.ReadAt(data, e.offset); err != nil || !intact(data, f.nonce()) {
			c.write(record{kind: kindDrop, key: string(key), tid: e.TID})
			return nil, nil, false
		}
		value = data[e.length-e.Size:]
		c.remember(e, value)
	}
	if e.file != c.current {
		c.Put(Item{e.Revision, value})
	}
	return &e.Revision, value, inMemory
}

func byTID(e *entry, tid tidemark.TID) int { return cmp.Compare(e.TID, tid) }

func (c *Cache) remember(e *entry, value []byte) {
	if e.length > c.memoryLimit/4 {
		return
	}
	e.value, c.resident = slices.Clip(slices.Clone(value)), append(c.resident, e)
	for c.memory += e.length; c.memory > c.memoryLimit; c.resident = c.resident[1:] {
		c.memory -= c.resident[0].length
		c.resident[0].value, c.resident[0] = nil, nil
	}
}

// Put stores items together in one file.
func (c *Cache) Put(items ...Item) {
	records := make([]record, len(items))
	for i, item := range items {
		records[i] = record{kindAbsence, item.TID, item.NextTID, string(item.Key), item.ContentType, item.Value}
		if item.Exists() {
			records[i].kind = kindValue
		}
	}
	c.write(records...)
}

// Advance ends the open entries that transactions changed, and then moves the cursor.
func (c *Cache) Advance(transactions []tidemark.Transaction, cursor tidemark.TID) {
	var ends []record
	for _, t := range transactions {
		for _, change := range t.Changes {
			if slices.ContainsFunc(c.entries[change.Key], func(e *entry) bool { return e.endsAt(t.TID) }) {
				ends = append(ends, record{kind: kindEnd, key: string(change.Key), tid: t.TID})
			}
		}
	}
	if len(ends) > 0 {
		c.write(ends...)
	}
	// A saved cursor that lags only means a longer replay, and saving every one would crowd out the entries.
	if c.cursor = cursor; c.savedCursor != cursor && time.Since(c.savedAt) > time.Second {
		c.savedAt = time.Now()
		c.write()
	}
}

func (e *entry) endsAt(tid tidemark.TID) bool { return e.NextTID == 0 && e.TID < tid }

// Drop forgets the entries that match, and returns the others.
func (c *Cache) Drop(matches func(tidemark.Revision) bool) (kept []tidemark.Revision) {
	var drops []record
	for key, entries := range c.entries {
		for _, e := range entries {
			if matches(e.Revision) {
				drops = append(drops, record{kind: kindDrop, key: string(key), tid: e.TID})
			} else {
				kept = append(kept, e.Revision)
			}
		}
	}
	if len(drops) > 0 {
		c.write(drops...)
	}
	return kept
}

// apply is the one place where a record changes the index, when written and when read back.
func (c *Cache) apply(r record, file int, offset int64) {
	key := tidemark.Key(r.key)
	entries := c.entries[key]
	at, found := slices.BinarySearchFunc(entries, r.tid, byTID)
	switch r.kind {
	case kindHeader, kindCursor:
		c.cursor, c.savedCursor = r.tid, r.tid
	case kindEnd:
		for _, e := range entries {
			if e.endsAt(r.tid) {
				e.NextTID = r.tid
			}
		}
	case kindDrop:
		if found {
			c.set(key, slices.Delete(entries, at, at+1))
		}
	case kindValue, kindAbsence:
		e := &entry{file: file, offset: offset, length: int64(r.size()), Revision: tidemark.Revision{
			Key: key, TID: r.tid, NextTID: r.next, Deleted: r.kind == kindAbsence && r.tid != 0,
			Size: int64(len(r.value)), ContentType: unique.Make(r.contentType).Value(),
		}}
		if found {
			entries[at] = e
		} else {
			c.entries[key] = slices.Insert(entries, at, e)
		}
	}
}

// forget removes entries from the index only.
func (c *Cache) forget(matches func(*entry) bool) {
	for key, entries := range c.entries {
		c.set(key, slices.DeleteFunc(entries, matches))
	}
}

func (c *Cache) set(key tidemark.Key, entries []*entry) {
	if c.entries[key] = entries; len(entries) == 0 {
		delete(c.entries, key)
	}
}
