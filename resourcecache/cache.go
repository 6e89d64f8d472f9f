// Package resourcecache is three caches that all nodes share: the bodies,
// properties and child names of resources. Entries are revisions, written by the
// same commit as objects, so their changes stream like any other.
//
// It is a part of the server. Programs that use a store want package client.
package resourcecache

import (
	"context"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/nodecache"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// Cache is one node's access to the three caches.
type Cache struct {
	store    *pg.Store
	follower *invalidations.Follower
	settings *settings.Node
	now      func() time.Time

	bodies     *shelf[struct{}]
	properties *shelf[*resource.Properties]
	children   *shelf[*resource.Children]
}

// New returns the caches of a node. They must be closed.
func New(store *pg.Store, follower *invalidations.Follower, node *settings.Node) *Cache {
	c := &Cache{store: store, follower: follower, settings: node, now: time.Now}
	c.bodies = newShelf(c, tidemark.Bodies, func(*pg.Revision) (struct{}, int, error) { return struct{}{}, 0, nil })
	c.properties = newShelf(c, tidemark.Properties, decodeWith(store, resource.DecodeProperties))
	c.children = newShelf(c, tidemark.Children, decodeWith(store, resource.DecodeChildren))
	return c
}

// decodeWith keeps a revision's decoded form instead of its bytes.
func decodeWith[V any](store *pg.Store, decode func([]byte) (V, int, error)) func(*pg.Revision) (V, int, error) {
	return func(r *pg.Revision) (value V, size int, err error) {
		data := make([]byte, r.Size)
		if _, err := io.ReadFull(store.Open(context.Background(), r), data); errors.Is(err, tidemark.ErrPacked) {
			// It has been replaced and swept meanwhile, so a later view will do.
			return value, 0, pg.ErrRewound
		} else if err != nil {
			return value, 0, err
		}
		r.Value = nil
		return decode(data)
	}
}

// Close releases the node's memory. Calls must be over.
func (c *Cache) Close() {
	c.bodies.memory.Close()
	c.properties.memory.Close()
	c.children.memory.Close()
}

// Stats returns this node's hits and misses in one of the caches.
func (c *Cache) Stats(space tidemark.Space) (hits, misses uint64) {
	counts := map[tidemark.Space]*counts{
		tidemark.Bodies: &c.bodies.counts, tidemark.Properties: &c.properties.counts, tidemark.Children: &c.children.counts,
	}[space]
	return counts.hits.Load(), counts.misses.Load()
}

// Found is an entry, or with [tidemark.ErrNotCached] what stands in its place.
type Found[V any] struct {
	*pg.Revision
	Decoded V
	AsOf    tidemark.TID
}

// Properties reads a resource's properties.
func (c *Cache) Properties(ctx context.Context, id tidemark.Key, want invalidations.Freshness) (Found[*resource.Properties], error) {
	return c.properties.get(ctx, id, want, "")
}

// ManyProperties reads the properties of many resources. Those not cached are nil.
func (c *Cache) ManyProperties(ctx context.Context, ids []tidemark.Key, want invalidations.Freshness) (all []*resource.Properties, err error) {
	err = c.follower.Read(ctx, want, func(view *invalidations.View) error {
		found, err := c.PropertiesAt(ctx, view, ids)
		all = make([]*resource.Properties, len(found))
		for i := range found {
			all[i] = found[i].Decoded
		}
		return err
	})
	return all, err
}

// PropertiesAt is ManyProperties at one view, with the revision of each entry or tombstone.
func (c *Cache) PropertiesAt(ctx context.Context, view *invalidations.View, ids []tidemark.Key) ([]Found[*resource.Properties], error) {
	all := make([]Found[*resource.Properties], 0, len(ids))
	for some := range slices.Chunk(ids, nodecache.MaxKeys) {
		entries, _, err := c.properties.memory.LoadAt(ctx, view, some, pg.Latest)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if all = append(all, Found[*resource.Properties]{Revision: &entry.Revision, AsOf: view.TID}); entry.Exists() {
				all[len(all)-1].Decoded = entry.Decoded.value
			}
		}
	}
	return all, nil
}

// Children reads a collection's names.
func (c *Cache) Children(ctx context.Context, id tidemark.Key, want invalidations.Freshness) (Found[*resource.Children], error) {
	return c.children.get(ctx, id, want, "")
}

// Body reads a body, if it is stored under etag or, given none, under the id's cached etag.
func (c *Cache) Body(ctx context.Context, id tidemark.Key, etag string, want invalidations.Freshness) (Found[struct{}], error) {
	if etag != "" {
		return c.bodies.get(ctx, id, want, etag)
	}
	properties, err := c.Properties(ctx, id, want)
	if err == nil {
		etag, _ = properties.Decoded.Get(resource.ETag)
	} else if !errors.Is(err, tidemark.ErrNotCached) {
		return Found[struct{}]{}, err
	}
	if etag == "" {
		c.bodies.misses.Add(1)
		return Found[struct{}]{Revision: new(pg.Revision), AsOf: properties.AsOf},
			tidemark.ErrNotCached.Errorf("no etag was given, and no %s is cached for %q", resource.ETag, id)
	}
	body, err := c.bodies.get(ctx, id, invalidations.Freshness{Relaxed: true, MinTID: properties.AsOf}, etag)
	// The answer rests on both reads, so it is only as new as the first.
	if body.Revision != nil {
		body.AsOf = max(properties.AsOf, min(body.TID, body.AsOf))
	}
	return body, err
}

// sameETag takes "v1" and v1 for the same, since quotes are easily lost in a shell. A weak etag equals only itself.
func sameETag(a, b string) bool { return strings.Trim(a, `"`) == strings.Trim(b, `"`) }

// Writer is who writes, and on what knowledge.
type Writer struct {
	Identity string
	// Base is the as_of at which the writer read, or Unconditional.
	Base tidemark.TID
	// IdempotencyKey, if set, names this write and no other. A repeat changes nothing, however late it comes.
	IdempotencyKey string
}

func (by Writer) commit() pg.Commit {
	return pg.Commit{Identity: by.Identity, IdempotencyKey: by.IdempotencyKey, Derived: true}
}

// Unconditional is the Base of a write that replaces whatever there is.
const Unconditional tidemark.TID = math.MaxInt64

// Written is what became of a write, and the tid of the entry as it now stands.
type Written struct {
	TID     tidemark.TID     `json:"tid"`
	Outcome resource.Outcome `json:"outcome"`
}

// PutBody caches the value of body under its ETag.
func (c *Cache) PutBody(ctx context.Context, id tidemark.Key, body pg.Write, by Writer) (written Written, err error) {
	if body.Body != nil {
		// The commit may have to be tried again, and the body can be read only once.
		if body.Blob, _, err = c.store.Upload(ctx, body.Body); err != nil {
			return written, err
		}
		body.Body = nil
		defer func() {
			if written.Outcome != resource.Stored {
				c.store.Release(ctx, body.Blob)
			}
		}()
	}
	return c.bodies.write(ctx, id, by, func(cached Found[struct{}]) (pg.Write, resource.Likeness, error) {
		same := sameETag(cached.ETag, body.ETag)
		return body, resource.Likeness{Equal: same, Agree: same}, nil
	})
}

// PutProperties caches the properties that change returns. It is given nil if none are cached.
func (c *Cache) PutProperties(ctx context.Context, id tidemark.Key, by Writer, change func(*resource.Properties) (*resource.Properties, error)) (Written, error) {
	return writeValue(ctx, c.properties, id, by, change)
}

// PutChildren caches the names that change returns. It is given nil if none are cached.
func (c *Cache) PutChildren(ctx context.Context, id tidemark.Key, by Writer, change func(*resource.Children) (*resource.Children, error)) (Written, error) {
	return writeValue(ctx, c.children, id, by, change)
}

type value[V any] interface {
	Encode() []byte
	Compare(V) resource.Likeness
}

func writeValue[V value[V]](ctx context.Context, s *shelf[V], id tidemark.Key, by Writer, change func(V) (V, error)) (Written, error) {
	return s.write(ctx, id, by, func(cached Found[V]) (w pg.Write, likeness resource.Likeness, err error) {
		next, err := change(cached.Decoded)
		if err != nil {
			return w, likeness, err
		}
		limits := s.cache.settings
		if w.Value = next.Encode(); int64(len(w.Value)) > int64(min(limits.CacheMaxEntrySize, limits.MaxValueSize)) {
			return w, likeness, tidemark.ErrTooLarge.Errorf("the entry would be larger than %s (--cache-max-entry-size) or %s (--max-value-size)",
				limits.CacheMaxEntrySize, limits.MaxValueSize)
		}
		if cached.Exists() {
			likeness = next.Compare(cached.Decoded)
		}
		return w, likeness, nil
	})
}
