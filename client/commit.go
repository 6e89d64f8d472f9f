package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

const octetStream = "application/octet-stream"

// Commit is a transaction: all its writes, if all its reads and ranges are still current.
type Commit struct {
	Writes []Write
	// Reads maps keys to the tids they must be at; zero for a key that must not exist.
	Reads map[tidemark.Key]tidemark.TID
	tidemark.Annotation
	// IdempotencyKey is made up if empty. Set it to settle an unknown outcome by committing again.
	// Space around it does not count.
	IdempotencyKey string
	// Ranges maps up to 1000 ranges to a tid of the log, such as a [Snapshot.TID], after which
	// no key in them may have been created, changed or deleted.
	Ranges map[Range]tidemark.TID
	// DeletePrefixes deletes every key that begins with one of these, before the Writes. None may be empty.
	DeletePrefixes []string
}

// Write sets a key to Value, or to an uploaded Blob, or deletes it.
type Write struct {
	Key   tidemark.Key
	Value []byte
	Blob  string
	// ContentType is application/octet-stream if empty.
	ContentType string
	Delete      bool
	// Lease is the id of a lease for the key to end with, and TTL how long after the commit it is to end.
	// With neither the key stays, whatever it had before.
	Lease string
	TTL   time.Duration
}

func (t Commit) toWire() wire.KeyedCommit {
	body := wire.KeyedCommit{Commit: wire.Commit{Annotation: t.Annotation}, IdempotencyKey: idempotencyKey(t.IdempotencyKey)}
	body.Writes = make([]wire.Write, 0, len(t.DeletePrefixes)+len(t.Writes))
	for _, prefix := range t.DeletePrefixes {
		body.Writes = append(body.Writes, wire.Write{Prefix: &prefix, Delete: true})
	}
	for _, w := range t.Writes {
		write := wire.Write{Key: w.Key, Blob: w.Blob, Delete: w.Delete, ContentType: w.ContentType}
		if w.Value != nil || w.Blob == "" && !w.Delete {
			// A copy, since a request may outlive a caller who gave up.
			write.Attachment, write.Attached = append([]byte{}, w.Value...), new(int64(len(w.Value)))
		}
		if w.Lease != "" {
			write.Lease = &w.Lease
		}
		if w.TTL != 0 {
			write.TTL = new(wire.TTL(w.TTL))
		}
		body.Writes = append(body.Writes, write)
	}
	// In order, so that a repeat is the same request.
	for _, key := range slices.Sorted(maps.Keys(t.Reads)) {
		body.Reads = append(body.Reads, wire.Read{Key: key, TID: new(t.Reads[key])})
	}
	for _, r := range slices.SortedFunc(maps.Keys(t.Ranges), compareRanges) {
		body.Ranges = append(body.Ranges, wire.Range{Prefix: &r.Prefix, Start: r.Start, End: r.End, AsOf: new(t.Ranges[r])})
	}
	return body
}

// idempotencyKey returns a key that means the same in a header and in JSON.
func idempotencyKey(given string) string {
	switch key := cmp.Or(strings.TrimSpace(given), given); {
	case key == "":
		// It begins with the time, which keeps the server's index of them compact.
		return strconv.FormatInt(time.Now().UnixMilli(), 36) + rand.Text()
	case len(key) > 1<<10 || !utf8.ValidString(key) || strings.ContainsFunc(key, unicode.IsControl) || strings.TrimSpace(key) == "":
		return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(key)))
	default:
		return key
	}
}

// Put writes one value.
func (c *Client) Put(ctx context.Context, key tidemark.Key, value []byte) (tidemark.TID, error) {
	return c.Commit(ctx, Commit{Writes: []Write{{Key: key, Value: value}}})
}

// Commit commits a transaction, repeating it as needed under its idempotency key.
// It has not taken effect if it fails, unless with [tidemark.ErrOutcomeUnknown].
func (c *Client) Commit(ctx context.Context, t Commit) (tid tidemark.TID, err error) {
	body, size, sent := t.toWire(), len(t.Description)+len(t.Meta)+64*len(t.Reads), c.ticket()
	for _, w := range t.Writes {
		size += 64 + len(w.Key) + len(w.Value)
	}
	for r := range t.Ranges {
		size += 64 + len(r.Prefix) + len(r.Start) + len(r.End)
	}
	// A prefix may hold thousands of keys, which other callers should not wait for.
	mergeable := size <= 4<<10 && len(t.DeletePrefixes) == 0
	err = c.write(ctx, func(a attempt) error {
		if mergeable {
			mergeable = false
			if merged, err := a.commitMerged(ctx, body); err != nil {
				return err
			} else if !merged.alone {
				tid = merged.tid
				return merged.err
			}
		}
		committed, err := post[wire.Committed](ctx, a, carrying("/v1/commit", "tid", body), body.Commit)
		tid = committed.TID
		return err
	})
	if err == nil && len(body.Writes) > 0 {
		c.wrote(sent, tid, body.Writes[len(t.DeletePrefixes):], t.IdempotencyKey == "")
		if len(t.DeletePrefixes) > 0 {
			c.awaitInvalidation(ctx, tid)
		} else {
			c.awaitMirrors(ctx, tid, t.Writes)
		}
	} else if refusal, ok := errors.AsType[*tidemark.Error](err); ok {
		c.learn(sent, func(note func(tidemark.Key, tidemark.TID)) {
			for _, conflict := range refusal.Conflicts {
				note(conflict.Key, conflict.CurrentTID)
			}
		})
	}
	return tid, err
}

// idempotent returns a write's request. It is slow, since it may wait for a vote's lock or a standby.
func idempotent(path, field, key string) request {
	return request{path: path, field: field, slow: true, header: http.Header{wire.HeaderIdempotencyKey: {key}}}
}

func carrying(path, field string, body wire.KeyedCommit) request {
	r := idempotent(path, field, body.IdempotencyKey)
	r.attach(body.Writes)
	return r
}

// wrote lets the client read its own writes at once. They are cached only if new,
// since a repeat's tid may be from before the stream began.
func (c *Client) wrote(t ticket, tid tidemark.TID, writes []wire.Write, isNew bool) {
	objects := make([]Object, len(writes))
	for i, w := range writes {
		o := Object{Revision: tidemark.Revision{Key: w.Key, TID: tid, Deleted: w.Delete, Size: int64(len(w.Attachment))}, Value: w.Attachment, AsOf: tid}
		if !w.Delete {
			o.ContentType = cmp.Or(w.ContentType, octetStream)
		}
		if w.Blob != "" || w.Lease != nil || w.TTL != nil || !isNew {
			o.Size = -1
		}
		objects[i] = o
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.resets != c.cache.resets {
		// Which history the commit belongs to is not known: nothing is cached, but nothing older is served.
		t.resets, t.streams = c.cache.resets, c.cache.streams-1
	}
	c.cache.floor = max(c.cache.floor, tid)
	c.cache.put(t, latest, objects...)
}

// Prepare votes on a transaction. Until it expires, Finish cannot conflict.
func (c *Client) Prepare(ctx context.Context, t Commit) (id string, expires time.Time, err error) {
	body := t.toWire()
	var vote wire.Prepared
	err = c.write(ctx, func(a attempt) (err error) {
		vote, err = post[wire.Prepared](ctx, a, carrying("/v1/prepared", "expires_at", body), body.Commit)
		return err
	})
	return vote.ID, vote.ExpiresAt, err
}

// Finish commits a prepared transaction.
func (c *Client) Finish(ctx context.Context, id string) (tidemark.TID, error) {
	return c.commitUnseen(ctx, request{path: "/v1/prepared/" + url.PathEscape(id) + "/commit", field: "tid", slow: true}, tidemark.Annotation{})
}

// Abort drops a prepared transaction.
func (c *Client) Abort(ctx context.Context, id string) error {
	return c.write(ctx, func(a attempt) error {
		_, err := call[wire.Aborted](ctx, a, request{method: http.MethodDelete, path: "/v1/prepared/" + url.PathEscape(id), field: "id", slow: true})
		return err
	})
}

// Undo commits a transaction that reverses another.
func (c *Client) Undo(ctx context.Context, tid tidemark.TID, why tidemark.Annotation) (tidemark.TID, error) {
	return c.commitUnseen(ctx, idempotent("/v1/transactions/"+tid.String()+"/undo", "tid", idempotencyKey("")), why)
}

// commitUnseen makes a commit whose keys the client does not know.
func (c *Client) commitUnseen(ctx context.Context, r request, why tidemark.Annotation) (tidemark.TID, error) {
	var committed wire.Committed
	err := c.write(ctx, func(a attempt) (err error) {
		committed, err = post[wire.Committed](ctx, a, r, why)
		return err
	})
	if err == nil {
		c.awaitInvalidation(ctx, committed.TID)
	}
	return committed.TID, err
}
