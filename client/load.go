package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Object is a revision and its value. With [tidemark.ErrNotFound] or
// [tidemark.ErrDeleted], it describes the absence.
type Object struct {
	tidemark.Revision
	// Value is the caller's to keep or change, but see [Options.ShareValues].
	Value []byte
	// AsOf is a tid at which the answer was true.
	AsOf tidemark.TID
	// Stale marks an answer from the cache while no server was connected. It may have been superseded.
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
	err := c.retry(ctx, func(s *session) error {
		l = &load{session: s, key: key, before: max(before, 1)}
		if err := c.loads.do(ctx, l); err != nil {
			return err
		}
		if l.alone {
			var body io.ReadCloser
			if l.object, body, l.err = c.get(ctx, s, key, l.before, true); body != nil {
				_ = body.Close()
			}
		}
		return l.err
	})
	if err != nil {
		return err
	}
	*o = l.object
	return o.miss()
}

// Stream is LoadBefore, or Load if before is 0, for a value of any size. The value
// comes from the reader, which must be closed, and not in the Object.
func (c *Client) Stream(ctx context.Context, key tidemark.Key, before tidemark.TID) (o Object, value io.ReadCloser, err error) {
	if before == 0 {
		before = latest
	}
	hit := c.cached(&o, key, before)
	if err = key.Validate(); err == nil && !hit {
		err = c.retry(ctx, func(s *session) (err error) {
			o, value, err = c.get(ctx, s, key, before, false)
			return err
		})
	}
	if err == nil {
		err = o.miss()
	}
	if err == nil && value == nil {
		value, o.Value = io.NopCloser(bytes.NewReader(o.Value)), nil
	}
	return o, value, err
}

// Prefetch brings keys into the cache with few requests.
func (c *Client) Prefetch(ctx context.Context, keys ...tidemark.Key) error {
	for some := range slices.Chunk(keys, 1000) {
		err := c.retry(ctx, func(s *session) error {
			_, err := c.loadMany(ctx, s, some, latest, max(c.cache.largest, 0))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) cached(o *Object, key tidemark.Key, before tidemark.TID) (hit bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if hit = c.cache.get(o, key, before, c.options.ShareValues); hit {
		c.stats.Hits++
		o.Stale = c.session == nil
	} else {
		c.stats.Misses++
	}
	return hit
}

var errVoided = tidemark.ErrUnavailable.Errorf("the store's history changed during the request")

func (c *Client) admit(t ticket, objects ...Object) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.cache.put(t, objects...) {
		return errVoided
	}
	return nil
}

// get loads one key. Unless whole, a value too large for the cache is left in the reader.
func (c *Client) get(ctx context.Context, s *session, key tidemark.Key, before tidemark.TID, whole bool) (Object, io.ReadCloser, error) {
	t := c.ticket()
	query := t.fresh()
	if before != latest {
		query.Set("before", before.String())
	}
	response, err := s.do(ctx, request{method: http.MethodGet, path: keyPath("/v1/objects/", key), query: query})
	if err != nil {
		return Object{}, nil, err
	}
	o := described(key, response)
	switch {
	case response.StatusCode != http.StatusOK:
		err = problem(response)
		if o.Deleted = errors.Is(err, tidemark.ErrDeleted); o.Deleted || errors.Is(err, tidemark.ErrNotFound) {
			err = nil
		}
	case !whole && o.Size > c.cache.largest:
		if err = c.admit(t, o); err == nil {
			return o, response.Body, nil
		}
	default:
		o.Value = make([]byte, o.Size)
		if _, err = io.ReadFull(response.Body, o.Value); err != nil {
			err = noReply(ctx, err)
		}
	}
	if _ = response.Body.Close(); err == nil {
		err = c.admit(t, o)
	}
	return o, nil, err
}

// described reads a reply's headers.
func described(key tidemark.Key, response *http.Response) Object {
	tid := func(name string) tidemark.TID {
		tid, _ := tidemark.ParseTID(cmp.Or(response.Header.Get(name), "0"))
		return tid
	}
	o := Object{Revision: tidemark.Revision{Key: key, TID: tid(wire.HeaderTID), NextTID: tid(wire.HeaderNextTID)}, AsOf: tid(wire.HeaderAsOf)}
	if response.StatusCode == http.StatusOK {
		o.Size, o.ContentType = max(response.ContentLength, 0), response.Header.Get("Content-Type")
	}
	return o
}

// loadMany leaves out values above maxSize.
func (c *Client) loadMany(ctx context.Context, s *session, keys []tidemark.Key, before tidemark.TID, maxSize int64) ([]Object, error) {
	t := c.ticket()
	loaded, err := post[wire.Loaded](ctx, s, request{path: "/v1/load", query: t.fresh()}, wire.LoadRequest{Keys: keys, Before: wire.Before(before), MaxSize: &maxSize})
	if err != nil {
		return nil, err
	}
	objects := make([]Object, len(loaded.Objects))
	for i, o := range loaded.Objects {
		objects[i] = Object{Revision: o.Revision, Value: o.Value, AsOf: loaded.AsOf}
	}
	return objects, c.admit(t, objects...)
}

// load is a call that may share a request.
type load struct {
	session *session
	key     tidemark.Key
	before  tidemark.TID

	object Object
	err    error
	// alone tells the caller to make a request of its own.
	alone bool
}

func (c *Client) sendLoads(loads []*load) {
	groups := map[tidemark.TID][]*load{}
	for _, l := range loads {
		groups[l.before] = append(groups[l.before], l)
	}
	var sending sync.WaitGroup
	for _, group := range groups {
		if len(groups) == 1 {
			c.sendLoadGroup(group)
		} else {
			sending.Go(func() { c.sendLoadGroup(group) })
		}
	}
	sending.Wait()
}

func (c *Client) sendLoadGroup(loads []*load) {
	var keys []tidemark.Key
	places := map[tidemark.Key]int{}
	for _, l := range loads {
		if _, repeated := places[l.key]; !repeated {
			places[l.key], keys = len(keys), append(keys, l.key)
		}
	}
	ctx, cancel := context.WithTimeout(c.life, c.options.Timeout)
	defer cancel()
	objects, err := c.loadMany(ctx, loads[len(loads)-1].session, keys, loads[0].before, 256<<10)
	for _, l := range loads {
		// One caller's bad key must not fail another.
		if l.alone = err != nil || len(objects) != len(keys); l.alone {
			continue
		}
		l.object = objects[places[l.key]]
		if l.alone = l.object.Size != int64(len(l.object.Value)); len(keys) < len(loads) {
			l.object.Value = slices.Clone(l.object.Value)
		}
	}
}
