// Package gateway fills the resource caches from a WebDAV origin, and empties them as writes go to it.
package gateway

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

const (
	// missingTTL is how long a 404 is believed.
	missingTTL = 5 * time.Second
	// backOff is how long after a failure stale entries are served without asking the origin.
	backOff = 2 * time.Second
)

// Source is where an answer came from, as a Cache-Status header.
type Source string

// The sources.
const (
	Hit     Source = "tidemark; hit"
	Stale   Source = "tidemark; hit; ttl=-1; detail=stale-if-error"
	Miss    Source = "tidemark; fwd=miss"
	Bypass  Source = "tidemark; fwd=bypass"
	Forward Source = "tidemark; fwd=method"
)

// Gateway is one node's read-through.
type Gateway struct {
	Origin   *dav.Origin
	cache    *resourcecache.Cache
	store    *pg.Store
	settings *settings.Node
	// failedAt is when the origin last failed, in Unix nanoseconds.
	failedAt atomic.Int64

	mu      sync.Mutex // guards flights, and their users
	flights map[flightKey]*flight

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
}

// New returns a gateway, which must be closed.
func New(cache *resourcecache.Cache, store *pg.Store, follower *invalidations.Follower, node *settings.Node) (*Gateway, error) {
	origin, err := dav.NewOrigin(node.Gateway)
	if err != nil {
		return nil, err
	}
	g := &Gateway{Origin: origin, cache: cache, store: store, settings: node, flights: map[flightKey]*flight{}}
	g.life, g.end = context.WithCancel(context.Background())
	follower.Observe(g)
	return g, nil
}

// Close ends the fetches under way.
func (g *Gateway) Close() {
	g.end()
	g.workers.Wait()
	g.Origin.Close()
}

// Member is a resource and its properties.
type Member struct {
	ID string
	*resource.Properties
}

// Find returns a resource and then, if deep, its children, with all that a query needs.
func (g *Gateway) Find(ctx context.Context, id string, deep bool, q dav.Query) ([]Member, Source, error) {
	members, _, source, err := g.find(ctx, id, deep, q)
	return members, source, err
}

// find also returns an as_of that is no later than the answer.
func (g *Gateway) find(ctx context.Context, id string, deep bool, q dav.Query) ([]Member, tidemark.TID, Source, error) {
	cached, whole, base, err := g.cached(ctx, id, deep)
	if err != nil {
		return nil, 0, Miss, err
	}
	now, oldest, asked, missing := time.Now(), time.Duration(0), slices.Clone(q.Names), false
	outdated := false
	for _, m := range cached {
		_, gone := m.Get(dav.Missing)
		missing, oldest = missing || gone && m.ID == id, max(oldest, dav.Age(m.Properties, now))
		whole = whole && (missing || !gone && len(q.Unknown(m.Properties)) == 0)
		outdated = outdated || dav.Outdated(m.Properties, now)
	}
	ttl := g.settings.OriginTTL
	usable := whole && !missing && oldest-ttl < g.settings.OriginStaleIfError
	switch {
	case missing && oldest < min(ttl, missingTTL):
		return nil, base, Hit, dav.ErrMissing
	case whole && !missing && !outdated && oldest < ttl:
		return cached, base, Hit, nil
	case usable && now.Sub(time.Unix(0, g.failedAt.Load())) < backOff:
		return cached, base, Stale, nil
	}
	// Names that other clients asked for are kept, or two clients would keep evicting each other's.
	if len(cached) > 0 {
		if earlier, _ := cached[len(cached)-1].Get(dav.Asked); earlier != "" && len(earlier) < 4<<10 {
			asked = append(asked, strings.Split(earlier, "\n")...)
		}
	}
	slices.Sort(asked)
	asked = slices.Compact(asked)
	f, leave, err := g.join(ctx, flightKey{id: id, deep: deep, variant: strings.Join(asked, "\n")}, func(f *flight) {
		f.members, f.err = g.fetch(id, deep, asked, base)
	})
	if err != nil {
		return nil, base, Miss, err
	}
	defer leave()
	if errors.Is(f.err, dav.ErrDown) && usable {
		return cached, base, Stale, nil
	}
	return f.members, base, Miss, f.err
}

// cached returns the members that the caches have, and whether that is all of them.
func (g *Gateway) cached(ctx context.Context, id string, deep bool) (members []Member, whole bool, base tidemark.TID, err error) {
	own, err := g.cache.Properties(ctx, tidemark.Key(id), invalidations.Freshness{})
	if err != nil {
		return nil, false, own.AsOf, ignoreMiss(err)
	}
	members = []Member{{id, own.Decoded}}
	if !deep || !dav.IsCollection(own.Decoded) {
		return members, true, own.AsOf, nil
	}
	since := invalidations.Freshness{Relaxed: true, MinTID: own.AsOf}
	listing, err := g.cache.Children(ctx, tidemark.Key(id), since)
	if err != nil {
		return members, false, own.AsOf, ignoreMiss(err)
	}
	// A listing is as old as the fetch that made it, whatever has refreshed the collection's own properties since.
	if fetched := listing.Decoded.Fetched(); time.Since(fetched) >= g.settings.OriginTTL {
		aged, _ := own.Decoded.Patch(map[string]string{resource.CachedTime: fetched.Format(time.RFC3339Nano)}, nil)
		members[0].Properties = aged
	}
	ids := make([]tidemark.Key, len(listing.Decoded.Names))
	for i, name := range listing.Decoded.Names {
		ids[i] = tidemark.Key(dav.Child(id, name))
	}
	children, err := g.cache.ManyProperties(ctx, ids, since)
	for i, child := range children {
		if child != nil {
			members = append(members, Member{string(ids[i]), child})
		}
	}
	return members, len(members) == 1+len(ids), own.AsOf, err
}

func ignoreMiss(err error) error {
	if errors.Is(err, tidemark.ErrNotCached) {
		return nil
	}
	return err
}

// fetch asks the origin, and caches the answer unless something has been invalidated since base.
func (g *Gateway) fetch(id string, deep bool, names []string, base tidemark.TID) ([]Member, error) {
	// Taken before the request, so that an entry is never younger than what it describes.
	began := time.Now().UTC()
	found, failure := g.Origin.Find(g.life, id, deep, names)
	if errors.Is(failure, dav.ErrMissing) {
		found = map[string]map[string]string{id: {dav.Missing: "404"}}
	} else if failure != nil {
		return nil, g.note(failure)
	}
	var members []Member
	var writes []pg.Write
	var children []string
	for _, member := range slices.Sorted(maps.Keys(found)) {
		found[member][resource.CachedTime] = began.Format(time.RFC3339Nano)
		properties := resource.Trusted(found[member])
		members = append(members, Member{member, properties})
		writes = append(writes, pg.Write{Space: tidemark.Properties, Key: tidemark.Key(member), Value: properties.Encode()})
		if member != id {
			children = append(children, path.Base(member))
		}
	}
	if deep && dav.IsCollection(members[0].Properties) {
		writes = append(writes, pg.Write{Space: tidemark.Children, Key: tidemark.Key(id), Value: resource.FetchedChildren(children, began).Encode()})
	}
	g.fill(base, writes...)
	return members, failure
}

func (g *Gateway) note(err error) error {
	if errors.Is(err, dav.ErrDown) {
		g.failedAt.Store(time.Now().UnixNano())
	}
	return err
}

// fill commits entries if none of them has changed, or been fenced, after base.
// Otherwise, as on a read-only node, the answer is just not cached.
func (g *Gateway) fill(base tidemark.TID, writes ...pg.Write) {
	c := pg.Commit{Writes: writes}
	for _, w := range writes {
		c.Checks = append(c.Checks, pg.Check{Space: w.Space, Key: w.Key, Test: pg.NotAfter, TID: base}, pg.Check{Space: w.Space, Key: w.Key, Test: pg.Unfenced, TID: base})
	}
	_, _ = g.store.Commit(g.life, c)
}

// Forget invalidates what a write to some resources may have changed: they
// themselves, with deep what is below them, and their parents. If the write
// created something, it may have created every ancestor too.
func (g *Gateway) Forget(ctx context.Context, identity string, ids []string, deep, created bool) error {
	ctx = context.WithoutCancel(ctx)
	c, seen := pg.Commit{Identity: identity}, map[tidemark.Change]bool{}
	forget := func(id string, spaces ...tidemark.Space) {
		for _, space := range spaces {
			if change := (tidemark.Change{Space: space, Key: tidemark.Key(id)}); !seen[change] {
				seen[change], c.Writes = true, append(c.Writes, pg.Write{Space: space, Key: change.Key, Deleted: true})
			}
		}
	}
	for _, id := range ids {
		forget(id, tidemark.Bodies, tidemark.Properties, tidemark.Children)
		for above := true; above; above = created && id != "/" {
			id = path.Dir(id)
			forget(id, tidemark.Properties, tidemark.Children)
		}
	}
	_, err := g.store.Commit(ctx, c)
	for _, id := range ids {
		if err == nil && deep {
			_, _, err = g.cache.Invalidate(ctx, dav.Child(id, ""), identity)
		}
	}
	if err != nil {
		return tidemark.ErrOutcomeUnknown.Errorf("the origin was sent the write, but the caches may show the old state until --origin-ttl has passed: %v", err)
	}
	return nil
}

// LockRoot returns the highest resource whose lock may be the one on id.
func (g *Gateway) LockRoot(ctx context.Context, id string) string {
	for id != "/" {
		if parent, _, err := g.Find(ctx, path.Dir(id), false, dav.Query{}); err == nil && !dav.IsLocked(parent[0].Properties) {
			break
		}
		id = path.Dir(id)
	}
	return id
}
