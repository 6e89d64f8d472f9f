package ledger

import (
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/nodecache"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// Step is the most entries that one transaction writes.
const Step = 500

// Scope is what a write may change: a resource in any spelling, with Deep all that is
// below it, and every collection above it, since their etags may cover their subtrees.
type Scope struct {
	ID   string
	Deep bool
}

// Fit returns the nearest scope that can be put into a key. Nothing below it is cached.
func (s Scope) Fit() Scope {
	// Folding shortens a path to no less than a third.
	if len(s.ID) > 3*dav.MaxID {
		s = Scope{ID: path.Dir(s.ID[:3*dav.MaxID])}
	}
	if folded := dav.Fold(s.ID); !dav.IsCacheable(s.ID) && dav.IsCacheable(folded) {
		s.ID = folded
	}
	for !dav.IsCacheable(s.ID) {
		s = Scope{ID: path.Dir(s.ID)}
	}
	return s
}

func ancestors(id string) (ids []string) {
	for id != "/" {
		id = path.Dir(id)
		ids = append(ids, id)
	}
	return ids
}

// prefixes returns those of the records in the scope.
func (s Scope) prefixes() []string {
	all := []string{own(s.ID)}
	if s.Deep {
		all[0] = below(s.ID)
	}
	for _, id := range ancestors(s.ID) {
		all = append(all, own(id))
	}
	return all
}

// Forgetting is an invalidation of some scopes.
type Forgetting struct {
	Scopes   []Scope
	Identity string
	// Announce has subscribers hear of the ids even if they are not cached. It shows the ids to whoever may read.
	Announce bool
	// Finally are written in the last transaction.
	Finally []pg.Write
}

// Forget removes the records in some scopes, and what they vouch for.
func (l *Ledger) Forget(ctx context.Context, f Forgetting) error {
	e := l.newErasure(f.Identity)
	for _, s := range f.Scopes {
		s = s.Fit()
		if e.prefixes = append(e.prefixes, s.prefixes()...); !f.Announce {
			continue
		}
		e.erase(tidemark.Key(s.ID), tidemark.Bodies, tidemark.Properties, tidemark.Children)
		for _, id := range ancestors(s.ID) {
			e.erase(tidemark.Key(id), tidemark.Properties, tidemark.Children)
		}
	}
	if err := e.run(ctx); err != nil {
		return err
	}
	for _, s := range f.Scopes {
		if s = s.Fit(); s.Deep && f.Announce {
			if _, _, err := l.cache.Invalidate(ctx, dav.Child(s.ID, ""), f.Identity); err != nil {
				return err
			}
		}
	}
	e.writes = append(e.writes, f.Finally...)
	return e.flush(ctx, 0)
}

// ForgetPrefix removes the records of the ids that begin with a prefix, and of the collections
// that list them or would. It returns the last tid that it used, or zero if no path begins so.
func (l *Ledger) ForgetPrefix(ctx context.Context, prefix, identity string) (tidemark.TID, error) {
	if _, dotted := dav.TargetOf(prefix + "-"); prefix != "" && prefix[0] != '/' || dotted != nil {
		return 0, nil
	}
	e, holder := l.newErasure(identity), Scope{ID: path.Dir("/" + prefix)}.Fit()
	if e.prefixes = holder.prefixes(); len(dav.Fold(prefix)) <= dav.MaxID+1 {
		e.prefixes = append(e.prefixes, resource.Reserved+"/"+strings.TrimPrefix(dav.Fold(prefix), "/"))
	}
	// Half an invalidation is worse than a caller kept waiting.
	ctx = context.WithoutCancel(ctx)
	err := e.run(ctx)
	if err == nil {
		err = e.flush(ctx, 0)
	}
	return e.tid, err
}

// erasure is the removal of the records under some prefixes.
type erasure struct {
	*Ledger
	identity string
	prefixes []string
	// writes are yet to be committed, and seen has those too that have been.
	writes []pg.Write
	seen   map[tidemark.Change]bool
	tid    tidemark.TID
}

func (l *Ledger) newErasure(identity string) *erasure {
	return &erasure{Ledger: l, identity: identity, seen: map[tidemark.Change]bool{}}
}

func (e *erasure) erase(key tidemark.Key, spaces ...tidemark.Space) {
	for _, space := range spaces {
		if change := (tidemark.Change{Space: space, Key: key}); !e.seen[change] {
			e.seen[change], e.writes = true, append(e.writes, Erase(space, key))
		}
	}
}

// flush commits writes until no more than keep are left.
func (e *erasure) flush(ctx context.Context, keep int) error {
	for len(e.writes) > keep {
		n := min(len(e.writes), Step)
		result, err := e.store.Commit(ctx, pg.Commit{Identity: e.identity, Writes: e.writes[:n]})
		if err != nil {
			return err
		}
		e.tid, e.writes = result.TID, e.writes[n:]
	}
	return nil
}

// run leaves the last writes to be flushed. Fences go first, so that no fill which
// asked the origin before can land behind the search for records.
func (e *erasure) run(ctx context.Context) error {
	slices.Sort(e.prefixes)
	var distinct []string
	for _, prefix := range e.prefixes {
		if distinct == nil || !strings.HasPrefix(prefix, distinct[len(distinct)-1]) {
			distinct = append(distinct, prefix)
			e.erase(tidemark.Key(prefix), pg.Fences)
		}
	}
	if err := e.flush(ctx, 0); err != nil {
		return err
	}
	for _, prefix := range distinct {
		err := e.each(ctx, prefix, invalidations.Freshness{Relaxed: true, MinTID: e.tid}, func(view *invalidations.View, keys []tidemark.Key) error {
			records, err := e.Load(ctx, view, keys...)
			for i := 0; err == nil && i < len(records); i++ {
				if records[i] != nil {
					err = e.eraseVouched(ctx, records[i])
				}
				// Last, so that after a failure another try still finds what it vouches for.
				e.erase(keys[i], tidemark.Properties)
			}
			return errors.Join(err, e.flush(ctx, Step))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *erasure) eraseVouched(ctx context.Context, r *Record) error {
	key := r.Realm.Entry(r.ID)
	if key.Validate() != nil {
		return nil
	}
	if e.erase(key, tidemark.Properties); r.Kind != Body && r.ID != "/" {
		e.erase(r.Realm.Member(r.ID), tidemark.Properties)
	}
	if r.Kind == Body {
		e.erase(key, tidemark.Bodies)
	}
	if r.Kind != Listing {
		return nil
	}
	defer e.erase(key, tidemark.Children)
	if r.Realm != "" {
		return nil
	}
	// Members have no records of their own, and subscribers must hear of them under their own spelling.
	listing, err := e.cache.Children(ctx, key, invalidations.Freshness{Relaxed: true})
	if errors.Is(err, tidemark.ErrNotCached) {
		return nil
	} else if err != nil {
		return err
	}
	for _, name := range listing.Decoded.Names {
		if id := dav.Child(r.ID, name); covers(e.prefixes, own(id)) && dav.IsCacheable(id) {
			e.erase(tidemark.Key(id), tidemark.Properties)
		}
	}
	return nil
}

func covers(prefixes []string, key string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

// each calls visit with the live keys under a prefix, some at a time.
func (l *Ledger) each(ctx context.Context, prefix string, want invalidations.Freshness, visit func(*invalidations.View, []tidemark.Key) error) error {
	query := pg.ListQuery{Space: tidemark.Properties, Prefix: prefix, Before: pg.Latest, Limit: nodecache.MaxKeys}
	for more := true; more; {
		err := l.follower.Read(ctx, want, func(view *invalidations.View) error {
			found, err := l.store.List(ctx, view.Cursor, query)
			if more = len(found) == query.Limit; err != nil || len(found) == 0 {
				return err
			}
			keys := make([]tidemark.Key, len(found))
			for i, r := range found {
				keys[i] = r.Key
			}
			if err = visit(view, keys); err == nil {
				query.After = keys[len(keys)-1]
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
