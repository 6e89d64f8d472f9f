package resourcecache

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// forgetStep is how many entries one transaction invalidates or evicts.
const forgetStep = 500

var spaces = [...]tidemark.Space{tidemark.Bodies, tidemark.Properties, tidemark.Children}

// Delete leaves a tombstone, or with purge no visible trace. It always takes a
// new tid, so that a fill which read before it cannot land after it.
func (c *Cache) Delete(ctx context.Context, space tidemark.Space, id tidemark.Key, purge bool, identity string) (Written, error) {
	return c.DeleteAs(ctx, space, id, purge, Writer{Identity: identity})
}

// DeleteAs is Delete with an idempotency key. The writer's base changes nothing: a delete wins every conflict.
func (c *Cache) DeleteAs(ctx context.Context, space tidemark.Space, id tidemark.Key, purge bool, by Writer) (Written, error) {
	tombstone := by.commit()
	tombstone.Writes = []pg.Write{{Space: space, Key: id, Deleted: true, Purged: purge}}
	result, err := c.store.Commit(ctx, tombstone)
	return Written{result.TID, resource.Invalidated}, err
}

// Invalidate turns every entry under a prefix into a tombstone, and returns the
// last tid it used and how many there were. A fence goes first, so that no fill
// which read before the call can land behind it.
func (c *Cache) Invalidate(ctx context.Context, prefix, identity string) (tid tidemark.TID, count int, err error) {
	result, err := c.store.Commit(ctx, pg.Commit{Identity: identity, Writes: []pg.Write{{Space: pg.Fences, Key: tidemark.Key(prefix), Deleted: true}}})
	if err != nil {
		return 0, 0, err
	}
	// Half an invalidation is worse than a caller kept waiting.
	ctx = context.WithoutCancel(ctx)
	for _, space := range spaces {
		query := pg.ListQuery{Space: space, Prefix: prefix, Before: pg.Latest, Limit: forgetStep}
		for more := true; more; {
			var entries []tidemark.Revision
			err := c.follower.Read(ctx, invalidations.Freshness{}, func(view *invalidations.View) (err error) {
				entries, err = c.store.List(ctx, view.Cursor, query)
				return err
			})
			if err != nil {
				return 0, 0, err
			}
			// The gateway's own entries, of which some guard writes under way, go only when they are named.
			if !resource.IsReserved(tidemark.Key(prefix)) {
				entries = slices.DeleteFunc(entries, func(entry tidemark.Revision) bool { return resource.IsReserved(entry.Key) })
			}
			if len(entries) == 0 {
				break
			}
			tombstones := pg.Commit{Identity: identity}
			for _, entry := range entries {
				tombstones.Writes = append(tombstones.Writes, pg.Write{Space: space, Key: entry.Key, Deleted: true})
			}
			if result, err = c.store.Commit(ctx, tombstones); err != nil {
				return 0, 0, err
			}
			count, query.After, more = count+len(entries), entries[len(entries)-1].Key, len(entries) == forgetStep
		}
	}
	return result.TID, count, nil
}

// Sweep evicts idle entries and tombstones, then the least recently used entries
// above the size limit, and frees the caches' history. It returns how many entries it evicted.
func (c *Cache) Sweep(ctx context.Context) (evicted int, err error) {
	const round = 200 * forgetStep
	idle := tidemark.TIDAt(c.now().Add(-c.settings.CacheTimeout))
	err = c.store.Exclusively(ctx, "sweep", func(ctx context.Context) error {
		for more := true; more; {
			found, err := c.store.Evictables(ctx, idle, cmp.Or(int64(c.settings.CacheMaxSize), math.MaxInt64), round)
			if err != nil {
				return err
			}
			more = len(found) == round
			// A mark that is a day old has no gateway left to settle it.
			found = slices.DeleteFunc(found, func(e pg.Evictable) bool {
				return strings.HasPrefix(string(e.Key), resource.Marks) && c.now().Sub(e.TID.Time()) < 24*time.Hour
			})
			more = more && len(found) > 0
			for some := range slices.Chunk(found, forgetStep) {
				n, err := c.evict(ctx, some)
				if evicted += n; err != nil {
					return err
				}
			}
		}
		if err := c.store.FreeCacheHistory(ctx); err != nil {
			return err
		}
		return c.store.TrimLog(ctx, c.settings.InvalidationQueueSize, c.settings.InvalidationAge)
	})
	return evicted, err
}

// evict purges entries, sparing those written since they were chosen, and counts those that were not tombstones.
func (c *Cache) evict(ctx context.Context, entries []pg.Evictable) (int, error) {
	for len(entries) > 0 {
		var purge pg.Commit
		live := 0
		for _, e := range entries {
			purge.Writes = append(purge.Writes, pg.Write{Space: e.Space, Key: e.Key, Deleted: true, Purged: true})
			purge.Checks = append(purge.Checks, pg.Check{Space: e.Space, Key: e.Key, Test: pg.NotAfter, TID: e.TID})
			if !e.Deleted {
				live++
			}
		}
		_, err := c.store.Commit(ctx, purge)
		if err == nil {
			return live, nil
		}
		refusal, ok := errors.AsType[*tidemark.Error](err)
		if !ok || refusal.Code != tidemark.ErrConflict {
			return 0, err
		}
		entries = slices.DeleteFunc(entries, func(e pg.Evictable) bool {
			return slices.ContainsFunc(refusal.Conflicts, func(c tidemark.Conflict) bool { return c.Key == e.Key && c.ExpectedTID == e.TID })
		})
	}
	return 0, nil
}
