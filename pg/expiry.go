package pg

import (
	"context"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
)

// deletions is what a procedure returns that may have called commit_deletions.
type deletions struct {
	storeID *string
	lastTID *int64
}

// publish has this node and the others read the deletions from the log.
func (s *Store) publish(d deletions) {
	if d.lastTID == nil {
		return
	}
	if !s.alone.Load() {
		s.announce()
	}
	if fn := s.onCommit.Load(); fn != nil {
		(*fn)(Committed{StoreID: *d.storeID, Previous: tidemark.TID(*d.lastTID)})
	}
}

// expire takes one turn of the commit lock to remove leases that have ended: the one named, unless that is nil.
func (s *Store) expire(ctx context.Context, named *string) (more bool, err error) {
	var ended deletions
	var expired int
	err = s.run(ctx, s.writes, s.routines.call(`CALL expire_leases($1::jsonb, $2::text)`, named).into(&ended.storeID, &ended.lastTID, &expired, &more))
	if err != nil {
		return false, err
	}
	if s.publish(ended); s.config.OnExpiry != nil {
		s.config.OnExpiry(expired)
	}
	return more, nil
}

// completeEnd deletes the keys of a lease that has ended, so that whoever is told of its end does not find them afterwards.
// If it fails, as on a read-only node, they go with the others that are due.
func (s *Store) completeEnd(ctx context.Context, id string) { _, _ = s.expire(ctx, &id) }

// LeaseStats describe a store's leases, as one node last saw them.
type LeaseStats struct {
	// Renewable counts those that were granted and have not been removed.
	Renewable int64
	// Lag is how long the lease that has waited longest for its turn to be removed has been due.
	Lag time.Duration
}

// ExpireLeases ends leases as their time comes, while the store takes writes and until ctx ends.
// Any number of nodes may run it at once. report is called several times a second.
func (s *Store) ExpireLeases(ctx context.Context, report func(LeaseStats)) {
	// Apart, so that the clock goes on while deletions wait for the commit lock.
	due := make(chan struct{}, 1)
	var deleting sync.WaitGroup
	defer deleting.Wait()
	defer close(due)
	deleting.Go(func() {
		failures := failureLog{store: s, what: "the keys of ended leases could not be deleted"}
		for range due {
			for more := true; more; {
				var err error
				more, err = s.expire(ctx, nil)
				failures.note(ctx, err)
			}
		}
	})

	keeper, failures := clockKeeper{store: s}, failureLog{store: s, what: "the lease clock could not be moved"}
	for tick := time.Tick(clockTurn); ctx.Err() == nil; {
		stats, work, err := keeper.turn(ctx)
		if failures.note(ctx, err); stats != nil {
			report(*stats)
		}
		if work && len(due) == 0 {
			due <- struct{}{}
		}
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
}

// failureLog logs the first of a run of failures.
type failureLog struct {
	store   *Store
	what    string
	failing bool
}

func (f *failureLog) note(ctx context.Context, err error) {
	if err != nil && !f.failing && ctx.Err() == nil && f.store.Writable() == nil {
		f.store.config.Logger.Warn(f.what+", which will be tried again", "error", err)
	}
	f.failing = err != nil
}
