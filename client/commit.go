package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Commit is a transaction: all its writes, if all its reads are still current.
type Commit struct {
	Writes []Write
	// Reads maps keys to the tids they must be at; zero for a key that must not exist.
	Reads map[tidemark.Key]tidemark.TID
	tidemark.Annotation
	// IdempotencyKey is made up if empty. Set it to settle an unknown outcome by committing again.
	IdempotencyKey string
}

// Write sets a key to Value, or to an uploaded Blob, or deletes it.
type Write struct {
	Key   tidemark.Key
	Value []byte
	Blob  string
	// ContentType is application/octet-stream if empty.
	ContentType string
	Delete      bool
}

func (t Commit) toWire() wire.KeyedCommit {
	body := wire.KeyedCommit{Commit: wire.Commit{Annotation: t.Annotation}, IdempotencyKey: t.IdempotencyKey}
	if body.IdempotencyKey == "" {
		body.IdempotencyKey = newIdempotencyKey()
	}
	body.Writes = make([]wire.Write, 0, len(t.Writes))
	for _, w := range t.Writes {
		write := wire.Write{Key: w.Key, Blob: w.Blob, Delete: w.Delete, ContentType: w.ContentType}
		if w.Value != nil || w.Blob == "" && !w.Delete {
			// A copy, since a request may outlive a caller who gave up.
			write.Attachment, write.Attached = append([]byte{}, w.Value...), new(int64(len(w.Value)))
		}
		body.Writes = append(body.Writes, write)
	}
	// In order, so that a repeat is the same request.
	for _, key := range slices.Sorted(maps.Keys(t.Reads)) {
		body.Reads = append(body.Reads, wire.Read{Key: key, TID: new(t.Reads[key])})
	}
	return body
}

// newIdempotencyKey begins with the time, which keeps the server's index of them compact.
func newIdempotencyKey() string { return strconv.FormatInt(time.Now().UnixMilli(), 36) + rand.Text() }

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
	mergeable := size <= 4<<10
	err = c.write(ctx, func(s *session) error {
		if mergeable {
			mergeable = false
			merged := &commit{session: s, body: body}
			if err := c.commits.do(ctx, merged); err != nil {
				return err
			}
			tid = merged.tid
			return merged.err
		}
		committed, err := post[wire.Committed](ctx, s, carrying("/v1/commit", body), body.Commit)
		tid = committed.TID
		return err
	})
	if err == nil && len(body.Writes) > 0 {
		c.wrote(sent, tid, body.Writes, t.IdempotencyKey == "")
	}
	return tid, err
}

func idempotent(path, key string) request {
	return request{path: path, header: http.Header{wire.HeaderIdempotencyKey: {key}}}
}

func carrying(path string, body wire.KeyedCommit) request {
	r := idempotent(path, body.IdempotencyKey)
	r.attach(body.Writes)
	return r
}

// write retries a request that is safe to repeat. Once an attempt may have taken
// effect, only the server's record of the outcome can say that it did not.
func (c *Client) write(ctx context.Context, attempt func(*session) error) error {
	doubt := false
	err := c.retry(ctx, func(s *session) error {
		err := attempt(s)
		known, answered := errors.AsType[*tidemark.Error](err)
		doubt = doubt || !answered || known.Code == tidemark.ErrOutcomeUnknown || known.Code == tidemark.ErrInternal
		return err
	})
	recorded := errors.Is(err, tidemark.ErrConflict) || errors.Is(err, tidemark.ErrTimedOut) ||
		errors.Is(err, tidemark.ErrAborted) || errors.Is(err, tidemark.ErrAlreadyCommitted)
	if err == nil || !doubt || recorded {
		return err
	}
	return tidemark.ErrOutcomeUnknown.Errorf("the write may or may not have taken effect: %v", err)
}

// wrote lets the client read its own writes at once. They are cached only if new,
// since a repeat's tid may be from before the stream began.
func (c *Client) wrote(t ticket, tid tidemark.TID, writes []wire.Write, isNew bool) {
	objects := make([]Object, len(writes))
	for i, w := range writes {
		o := Object{Revision: tidemark.Revision{Key: w.Key, TID: tid, Deleted: w.Delete, Size: int64(len(w.Attachment))}, Value: w.Attachment, AsOf: tid}
		if !w.Delete {
			o.ContentType = cmp.Or(w.ContentType, "application/octet-stream")
		}
		if w.Blob != "" || !isNew {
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
	c.cache.committed = max(c.cache.committed, tid)
	c.cache.put(t, objects...)
}

// commit is a call that may share a request.
type commit struct {
	session *session
	body    wire.KeyedCommit
	tid     tidemark.TID
	err     error
}

// mergedPatience is how long commits wait for a shared request, which one of them
// may be holding up on a prepared transaction's lock. Then each is repeated alone.
const mergedPatience = 500 * time.Millisecond

func (c *Client) sendCommits(commits []*commit) {
	body, r := wire.Commits{Commits: make([]wire.KeyedCommit, len(commits))}, request{path: "/v1/commits", header: http.Header{}}
	for i, merged := range commits {
		body.Commits[i] = merged.body
		r.attach(merged.body.Writes)
	}
	ctx, cancel := context.WithTimeout(c.life, mergedPatience)
	defer cancel()
	reply, err := post[wire.CommitResults](ctx, commits[len(commits)-1].session, r, body)
	known, refused := errors.AsType[*tidemark.Error](err)
	for i, merged := range commits {
		switch {
		case refused && known.Code != tidemark.ErrInternal:
			// The fault may be another caller's.
			merged.err = tidemark.ErrUnavailable.Errorf("%v", err)
		case len(reply.Results) != len(commits) || err != nil:
			merged.err = errNoReply
		case reply.Results[i].Error != nil:
			merged.err = reply.Results[i].Error.Error
		default:
			merged.tid = *reply.Results[i].TID
		}
	}
}

// Upload streams a large value to the server, and returns a [Write.Blob] that is good for a day.
func (c *Client) Upload(ctx context.Context, value io.Reader) (blob string, err error) {
	s, err := c.await(ctx, time.Now().Add(c.options.Timeout))
	if err != nil {
		return "", err
	}
	uploaded, err := call[wire.Uploaded](ctx, s, request{method: http.MethodPost, path: "/v1/blobs", body: io.NopCloser(value)})
	return uploaded.Blob, err
}

// Prepare votes on a transaction. Until it expires, Finish cannot conflict.
func (c *Client) Prepare(ctx context.Context, t Commit) (id string, expires time.Time, err error) {
	body := t.toWire()
	var vote wire.Prepared
	err = c.write(ctx, func(s *session) (err error) {
		vote, err = post[wire.Prepared](ctx, s, carrying("/v1/prepared", body), body.Commit)
		return err
	})
	return vote.ID, vote.ExpiresAt, err
}

// Finish commits a prepared transaction.
func (c *Client) Finish(ctx context.Context, id string) (tidemark.TID, error) {
	return c.commitUnseen(ctx, request{path: "/v1/prepared/" + url.PathEscape(id) + "/commit"}, tidemark.Annotation{})
}

// Abort drops a prepared transaction.
func (c *Client) Abort(ctx context.Context, id string) error {
	return c.write(ctx, func(s *session) error {
		_, err := call[wire.Aborted](ctx, s, request{method: http.MethodDelete, path: "/v1/prepared/" + url.PathEscape(id)})
		return err
	})
}

// Undo commits a transaction that reverses another.
func (c *Client) Undo(ctx context.Context, tid tidemark.TID, why tidemark.Annotation) (tidemark.TID, error) {
	return c.commitUnseen(ctx, idempotent("/v1/transactions/"+tid.String()+"/undo", newIdempotencyKey()), why)
}

// commitUnseen makes a commit whose keys the client does not know, and so waits for its invalidation.
func (c *Client) commitUnseen(ctx context.Context, r request, why tidemark.Annotation) (tidemark.TID, error) {
	var committed wire.Committed
	err := c.write(ctx, func(s *session) (err error) {
		committed, err = post[wire.Committed](ctx, s, r, why)
		return err
	})
	if err == nil {
		c.wrote(c.ticket(), committed.TID, nil, false)
		// The commit stands even if this fails; cache hits are then marked stale.
		_ = c.Sync(context.WithoutCancel(ctx))
	}
	return committed.TID, err
}
