// Package diskcache keeps revisions in two append-only files, behind a bounded
// memory tier. It is not safe for concurrent use.
//
// An entry is open until it has a next tid. An open entry was current at the
// cursor, or at its own tid if that is later.
package diskcache

import (
	"cmp"
	"log/slog"
	"slices"
	"strings"
	"time"
	"unique"

	"github.com/gofrs/flock"

	"github.com/tidemark-db/tidemark"
)

// Cache is an open cache. It stores nothing until it has a store id.
type Cache struct {
	// base is the files' path without its ending, or empty for temporary files.
	base    string
	size    int64
	logger  *slog.Logger
	files   [2]file
	current int
	lock    *flock.Flock
	// attached tells that the files are open, and this process's to write.
	attached bool
	// err is the failure that has halted writing, and failedAt when it was last met.
	err      error
	failedAt time.Time

	storeID, holder     string
	cursor, savedCursor tidemark.TID
	savedAt             time.Time
	// entries holds each key's entries in tid order.
	entries map[tidemark.Key][]*entry

	// resident lists the entries that have their value in memory, oldest first.
	resident            []*entry
	memory, memoryLimit int64
}

// Entry is a revision or an absence.
type Entry struct {
	tidemark.Revision
	// Since is, for tid 0, the earliest tid at which the key is known to have had no
	// revision. Before that it may have had some, which a pack has dropped.
	Since tidemark.TID
}

type entry struct {
	Entry
	file           int
	offset, length int64
	value          []byte
}

// Item is an entry and its value.
type Item struct {
	Entry
	Value []byte
}

// Holder names the credentials under which the cursor has covered every entry; empty if unknown.
func (c *Cache) Holder() string { return c.holder }

// SetHolder changes the holder. The entries that it does not cover must have been dropped.
func (c *Cache) SetHolder(holder string) {
	if c.holder != holder {
		c.holder = holder
		c.write(record{kind: kindHolder, key: holder})
	}
}

// StoreID is empty for a new cache.
func (c *Cache) StoreID() string { return c.storeID }

// Cursor is the tid through which invalidations have been applied.
func (c *Cache) Cursor() tidemark.TID { return c.cursor }

// Restart sets any contents aside and begins as an empty cache of a store.
func (c *Cache) Restart(storeID string, cursor tidemark.TID) {
	if c.storeID != "" && c.writable() {
		c.fail(cmp.Or(c.files[0].setAside(), c.files[1].setAside()))
	}
	clear(c.entries)
	if c.storeID, c.cursor = storeID, cursor; c.writable() {
		c.fail(c.begin(0))
	}
}

// Get returns the newest entry before a tid, unless it ended earlier, or else nil. The entry
// is valid until the next call. The value is shared if it is inMemory, and otherwise the caller's.
func (c *Cache) Get(key tidemark.Key, before tidemark.TID) (_ *Entry, value []byte, inMemory bool) {
	entries := c.entries[key]
	at := len(entries)
	if at > 0 && entries[at-1].TID >= before {
		at, _ = slices.BinarySearchFunc(entries, before, byTID)
	}
	if at == 0 || entries[at-1].NextTID != 0 && entries[at-1].NextTID < before {
		return nil, nil, false
	}
	e := entries[at-1]
	if e.Since == untold {
		e.Since = cmp.Or(e.NextTID, c.cursor+1) - 1
	}
	if before <= e.Since {
		return nil, nil, false
	}
	if value, inMemory = e.value, e.value != nil; !inMemory && e.Size > 0 {
		data, f := make([]byte, e.length), &c.files[e.file]
		if _, err := f.ReadAt(data, e.offset); err != nil || !intact(data, f.nonce()) {
			c.write(record{kind: kindDrop, key: string(key), tid: e.TID})
			return nil, nil, false
		}
		value = data[e.length-e.Size:]
		c.remember(e, value)
	}
	if e.file != c.current && c.writable() {
		c.Put(Item{e.Entry, value})
	}
	return &e.Entry, value, inMemory
}

// untold is the Since of an absence whose record has none.
const untold tidemark.TID = -1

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

// Put stores those of the items that fit in a file.
func (c *Cache) Put(items ...Item) {
	records := make([]record, 0, len(items))
	for _, item := range items {
		r := record{kindAbsence, item.TID, item.NextTID, string(item.Key), item.ContentType, item.Value}
		if item.Lease != "" {
			r.contentType += "\n" + item.Lease
		}
		if item.Exists() {
			r.kind = kindValue
		} else if item.TID == 0 {
			r.value = order.AppendUint64(nil, uint64(item.Since))
		}
		if int64(r.size()+preamble) <= c.size/2 {
			records = append(records, r)
		}
	}
	if len(records) > 0 {
		c.write(records...)
	}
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
func (c *Cache) Drop(matches func(Entry) bool) (kept []tidemark.Revision) {
	var drops []record
	for key, entries := range c.entries {
		for _, e := range entries {
			if matches(e.Entry) {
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
	case kindHolder:
		c.holder = r.key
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
		e := &entry{file: file, offset: offset, length: int64(r.size())}
		contentType, lease, _ := strings.Cut(r.contentType, "\n")
		e.Revision = tidemark.Revision{Key: key, TID: r.tid, NextTID: r.next, ContentType: unique.Make(contentType).Value(), Lease: lease}
		switch {
		case r.kind == kindValue:
			e.Size = int64(len(r.value))
		case r.tid != 0:
			e.Deleted = true
		case len(r.value) == 8:
			e.Since = tidemark.TID(order.Uint64(r.value))
		default:
			e.Since = untold
		}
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
