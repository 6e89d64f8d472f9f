package client

import (
	"bytes"
	"context"
	"io"

	"github.com/tidemark-db/tidemark"
)

// Object is a revision and its value. With [tidemark.ErrNotFound] or
// [tidemark.ErrDeleted], it describes the absence.
type Object struct {
	tidemark.Revision
	// Value is the caller's to keep or change, but see [Options.ShareValues] and [Mirror].
	Value []byte
	// AsOf is a tid at which the answer was true.
	AsOf tidemark.TID
	// Stale marks an answer that may have been superseded: one from the cache while no server was
	// connected or past [Options.MaxStaleness], or from a read-only node that the client fell back to.
	Stale bool
}

func (o *Object) miss() error {
	switch {
	case o.Deleted:
		return tidemark.ErrDeleted.Errorf("key %q was deleted by transaction %d", o.Key, o.TID)
	case o.TID == 0:
		return tidemark.ErrNotFound.Errorf("key %q does not exist", o.Key)
	}
	return nil
}

// Load returns a key's current revision, as of the cursor or later.
func (c *Client) Load(ctx context.Context, key tidemark.Key) (o Object, err error) {
	err = c.load(ctx, &o, key, latest)
	return o, err
}

// LoadBefore returns a key's newest revision strictly before a tid.
func (c *Client) LoadBefore(ctx context.Context, key tidemark.Key, before tidemark.TID) (o Object, err error) {
	err = c.load(ctx, &o, key, before)
	return o, err
}

// load fills in o, since copying an Object from call to call would be much of the cost of a hit.
func (c *Client) load(ctx context.Context, o *Object, key tidemark.Key, before tidemark.TID) error {
	if c.cached(o, key, before) {
		return o.miss()
	}
	if err := key.Validate(); err != nil {
		return err
	}
	var l *load
	err := c.retry(ctx, func(a attempt) error {
		l = &load{attempt: a, key: key, before: max(before, 1)}
		if err := c.loads.do(ctx, l); err != nil {
			return err
		}
		if l.alone {
			l.object, _, l.err = a.get(ctx, key, l.before, true)
		}
		return l.err
	})
	if err != nil {
		return readAt(before, err)
	}
	*o = l.object
	return o.miss()
}

// Stream is LoadBefore, or Load if before is 0, for a value of any size. The value
// comes from the reader, which must be closed, and not in the Object. If its node
// fails on the way, the reader goes on with the same revision from another.
func (c *Client) Stream(ctx context.Context, key tidemark.Key, before tidemark.TID) (o Object, value io.ReadCloser, err error) {
	if before == 0 {
		before = latest
	}
	hit := c.cached(&o, key, before)
	if err = key.Validate(); err == nil && !hit {
		err = c.retry(ctx, func(a attempt) (err error) {
			o, value, err = a.get(ctx, key, max(before, 1), false)
			return err
		})
	}
	if err != nil {
		return Object{}, nil, readAt(before, err)
	}
	if err = o.miss(); err == nil && value == nil {
		value, o.Value = io.NopCloser(bytes.NewReader(o.Value)), nil
	}
	return o, value, err
}

func (c *Client) cached(o *Object, key tidemark.Key, before tidemark.TID) (hit bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// With no server to ask, what may be outdone is served all the same, being marked stale.
	outdone := before == latest && c.session != nil && c.cache.unseen > c.cache.disk.Cursor()
	if hit = !outdone && c.cache.get(o, key, before, c.options.ShareValues); hit {
		c.stats.Hits++
		o.Stale = c.session == nil || c.session.hello.ReadOnly || c.overdue(c.session.confirmed.get())
	} else {
		c.stats.Misses++
	}
	return hit
}

var errVoided = tidemark.ErrUnavailable.Errorf("the store's history changed during the request")

func (c *Client) admit(t ticket, before tidemark.TID, objects ...Object) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.cache.put(t, before, objects...) {
		return errVoided
	}
	return nil
}

// learn has fn note revisions that a reply has shown, so that no later load gives older ones.
func (c *Client) learn(t ticket, fn func(note func(tidemark.Key, tidemark.TID))) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.resets == c.cache.resets {
		fn(c.cache.note)
	}
}

// raiseFloor keeps later reads from being older than a commit. If it changed objects
// that the cache has not been told of, that goes for the cache's answers too.
func (c *Client) raiseFloor(tid tidemark.TID, unseen bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cache.floor = max(c.cache.floor, tid); unseen {
		c.cache.unseen = max(c.cache.unseen, tid)
	}
}
