package client

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
)

// Tx is a snapshot, and the writes to be committed on top of it.
type Tx struct {
	snapshot *Snapshot
	// Annotation goes into the log.
	Annotation tidemark.Annotation
	// The writes come after the deletes of prefixes, and places finds each key's.
	prefixes []string
	writes   []Write
	places   map[tidemark.Key]int
	// listed holds what each listing has passed so far.
	listed []Range
}

// Load returns what the transaction has written to a key, or else its revision in the snapshot.
// The former has no tid yet, and is given the largest there is.
func (t *Tx) Load(ctx context.Context, key tidemark.Key) (Object, error) {
	w, written := t.written(key)
	if !written {
		return t.snapshot.Load(ctx, key)
	}
	o, err := w.object()
	if w.Delete {
		err = tidemark.ErrDeleted.Errorf("key %q is deleted by this transaction", key)
	}
	return o, err
}

// LoadMany is [Snapshot.LoadMany] with the transaction's own writes, as Load has them.
func (t *Tx) LoadMany(ctx context.Context, keys ...tidemark.Key) ([]Object, error) {
	stored, err := t.snapshot.LoadMany(ctx, slices.DeleteFunc(slices.Clone(keys), func(key tidemark.Key) bool {
		_, written := t.written(key)
		return written
	})...)
	if err != nil {
		return nil, err
	}
	objects := make([]Object, len(keys))
	for i, key := range keys {
		if w, written := t.written(key); !written {
			objects[i], stored = stored[0], stored[1:]
		} else if objects[i], err = w.object(); err != nil {
			return nil, err
		}
	}
	return objects, nil
}

// written returns what the transaction does to a key, if anything.
func (t *Tx) written(key tidemark.Key) (_ Write, written bool) {
	if i, written := t.places[key]; written {
		return t.writes[i], true
	}
	return Write{Key: key, Delete: true}, under(t.prefixes, key)
}

func under(prefixes []string, key tidemark.Key) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(string(key), prefix) })
}

// revision describes a write that has yet to be committed.
func (w Write) revision() tidemark.Revision {
	r := tidemark.Revision{Key: w.Key, TID: latest, Deleted: w.Delete}
	if !w.Delete {
		r.Size, r.ContentType, r.Lease = int64(len(w.Value)), cmp.Or(w.ContentType, octetStream), w.Lease
	}
	return r
}

func (w Write) object() (Object, error) {
	o := Object{Revision: w.revision()}
	switch {
	case w.Delete:
	case w.Blob != "":
		return o, tidemark.ErrInvalidRequest.Errorf("key %q is set to a blob, which cannot be read before its commit", w.Key)
	default:
		o.Value = slices.Clone(w.Value)
	}
	return o, nil
}

// Write adds a write, in place of any earlier one to its key.
func (t *Tx) Write(w Write) {
	w.Value = slices.Clone(w.Value)
	if i, written := t.places[w.Key]; written {
		t.writes[i] = w
		return
	}
	t.places[w.Key], t.writes = len(t.writes), append(t.writes, w)
}

// Put writes a value.
func (t *Tx) Put(key tidemark.Key, value []byte) { t.Write(Write{Key: key, Value: value}) }

// Delete deletes a key.
func (t *Tx) Delete(key tidemark.Key) { t.Write(Write{Key: key, Delete: true}) }

// DeletePrefix deletes every key that begins with a prefix when the transaction commits, and drops
// its earlier writes there. Later ones stay. An empty prefix makes the commit fail.
func (t *Tx) DeletePrefix(prefix string) {
	if !under(t.prefixes, tidemark.Key(prefix)) {
		t.prefixes = append(t.prefixes, prefix)
	}
	t.writes = slices.DeleteFunc(t.writes, func(w Write) bool { return strings.HasPrefix(string(w.Key), prefix) })
	clear(t.places)
	for i, w := range t.writes {
		t.places[w.Key] = i
	}
}

// guards decides which ranges stand for an Update's listings, from what its commits have been told so far.
type guards struct {
	// maxKeys is a node's --max-keys, or zero while none has named it.
	maxKeys int
	// unrelated holds the keys that have caused a conflict only by lying between joined ranges.
	unrelated []string
}

var maxKeysRefusal = regexp.MustCompile(`names more than (\d+) keys \(--max-keys\)`)

// commit sends the transaction, and once more with fewer ranges if a node has no room for them.
func (g *guards) commit(ctx context.Context, c *Client, t *Tx) (tidemark.TID, error) {
	commit := Commit{Writes: t.writes, DeletePrefixes: t.prefixes, Reads: t.snapshot.reads, Ranges: g.ranges(t), Annotation: t.Annotation}
	tid, err := c.Commit(ctx, commit)
	if errors.Is(err, tidemark.ErrInvalidRequest) {
		if match := maxKeysRefusal.FindStringSubmatch(err.Error()); match != nil {
			g.maxKeys, _ = strconv.Atoi(match[1])
			if fewer := g.ranges(t); len(fewer) < len(commit.Ranges) {
				commit.Ranges = fewer
				tid, err = c.Commit(ctx, commit)
			}
		}
	}
	for _, conflict := range conflicts(err) {
		if _, read := commit.Reads[conflict.Key]; !read && !slices.ContainsFunc(t.listed, func(r Range) bool { return r.has(conflict.Key) }) {
			g.unrelated = append(g.unrelated, string(conflict.Key))
		}
	}
	return tid, err
}

func (g *guards) ranges(t *Tx) map[Range]tidemark.TID {
	room := mostRanges - len(t.prefixes)
	if g.maxKeys > 0 {
		// A node counts a range as a key, and a key that is both read and written once.
		named := len(t.snapshot.reads) + len(t.prefixes)
		for _, w := range t.writes {
			if _, read := t.snapshot.reads[w.Key]; !read {
				named++
			}
		}
		room = min(room, g.maxKeys-named)
	}
	ranges := map[Range]tidemark.TID{}
	for _, r := range join(t.listed, max(room, 1), g.unrelated) {
		ranges[r] = t.snapshot.TID()
	}
	return ranges
}

func conflicts(err error) []tidemark.Conflict {
	if refusal, ok := errors.AsType[*tidemark.Error](err); ok {
		return refusal.Conflicts
	}
	return nil
}

// Update calls fn and commits its writes, provided that what it loaded and listed is still
// current. If not, it calls fn again, until ctx ends. The tid is zero if fn wrote nothing.
// Like [Client.View], it gives up once packs or erases have overtaken ten snapshots.
func (c *Client) Update(ctx context.Context, fn func(*Tx) error) (tidemark.TID, error) {
	var guards guards
	for pause, overtaken := time.Millisecond, 0; ; pause = min(2*pause, 100*time.Millisecond) {
		var tx *Tx
		err := c.View(ctx, func(s *Snapshot) error {
			tx = &Tx{snapshot: s, places: map[tidemark.Key]int{}}
			return fn(tx)
		})
		if err != nil || len(tx.writes)+len(tx.prefixes) == 0 {
			return 0, err
		}
		tid, err := guards.commit(ctx, c, tx)
		if !errors.Is(err, tidemark.ErrConflict) {
			return tid, err
		}
		// A conflict names no key if the snapshot is too old for its ranges to be checked.
		if len(conflicts(err)) == 0 {
			if overtaken++; overtaken == mostOvertaken {
				return 0, err
			}
		}
		select {
		case <-time.After(rand.N(pause)):
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}
