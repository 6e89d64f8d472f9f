package invalidations

import (
	"context"
	"errors"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/pg"
)

// behindAfter is how long a read waits for its minimum tid.
const behindAfter = 2 * time.Second

// Freshness is what a reader demands. The zero value is a linearizable read.
type Freshness struct {
	// Relaxed accepts whatever the node has followed so far, which includes its own writes.
	Relaxed bool
	MinTID  tidemark.TID
	// KnownTID is a MinTID that must also be in the log.
	KnownTID tidemark.TID
}

// Reach returns a view that is fresh enough. A minimum that the node does not
// reach in time is a [tidemark.ErrBehind].
func (f *Follower) Reach(ctx context.Context, want Freshness) (*View, error) {
	// Read before the view, which is published before a debt counts as paid.
	owing := f.paid.Load() != f.owed.Load()
	view, err := f.View(), f.Err()
	least := max(want.MinTID, want.KnownTID)
	if !want.Relaxed || owing || view.TID < least {
		view, err = f.Sync()
	}
	if err == nil && view.TID < want.KnownTID && !view.Standby {
		return nil, refusal(tidemark.ReasonUnknownTID, view.TID)
	}
	if err == nil && view.TID < least {
		view, err = f.await(ctx, least)
	}
	if err == nil && want.KnownTID != 0 && want.KnownTID != view.TID {
		err = f.confirm(ctx, view, want.KnownTID)
	}
	return view, err
}

// await waits for the follower's polling to arrive at a tid.
func (f *Follower) await(ctx context.Context, tid tidemark.TID) (*View, error) {
	timeout := time.NewTimer(behindAfter)
	defer timeout.Stop()
	tick := time.NewTicker(2 * time.Millisecond)
	defer tick.Stop()
	for f.View().TID < tid {
		select {
		case <-tick.C:
		case <-timeout.C:
			return nil, behind(tid, f.View().TID)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return f.View(), f.Err()
}

// confirm refuses a tid that is not in the history that view belongs to.
func (f *Follower) confirm(ctx context.Context, view *View, tid tidemark.TID) error {
	f.mu.RLock()
	known := f.View().Epoch == view.Epoch && f.recent.has(tid)
	f.mu.RUnlock()
	if known {
		return nil
	}
	_, head, err := f.store.CountAfter(ctx, tid, 0)
	if err != nil {
		return err
	}
	if reason := head.Break(pg.Cursor{StoreID: view.StoreID, TID: tid}); reason != "" {
		return refusal(reason, head.TID)
	}
	// The tid is in the log now; the view must be of the same log.
	now, err := f.Sync()
	if err == nil && now.Epoch != view.Epoch {
		return pg.ErrRewound
	}
	return err
}

// Read calls fn with a view that is fresh enough. If the database turns out to
// have left that view's history, the node resets, and fn gets one more view.
func (f *Follower) Read(ctx context.Context, want Freshness, fn func(*View) error) error {
	for attempt := 0; ; attempt++ {
		view, err := f.Reach(ctx, want)
		if err == nil {
			err = fn(view)
		}
		if attempt > 0 || !errors.Is(err, pg.ErrRewound) {
			return err
		}
		want.Relaxed = false
	}
}

func behind(wanted, last tidemark.TID) error {
	err := tidemark.ErrBehind.Errorf("this node has the log only up to %d, not yet %d: try again, or try another node", last, wanted)
	err.LastTID = &last
	return err
}
