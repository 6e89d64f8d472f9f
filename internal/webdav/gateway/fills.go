package gateway

import (
	"errors"
	"slices"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	// longestStoreWait is how long a caller waits for the caches to take an answer that the node already has.
	longestStoreWait = 2 * time.Second
	// stuckAfter is when a small commit shows that the database takes none, as when it waits for a standby.
	stuckAfter = 5 * time.Second
)

func (g *Gateway) storeWait() time.Duration {
	if g.stuck.Load() > 0 {
		return 0
	}
	return longestStoreWait
}

func (g *Gateway) mayStore(f *flight) bool {
	return !f.inDoubt && !g.doubts.Cover(f.key, time.Now()) && g.Store.Writable() == nil && g.stuck.Load() == 0
}

// unfenced hold unless the flight's resource has been invalidated since its caches were read.
func (f *flight) unfenced() []pg.Check {
	return []pg.Check{
		{Space: tidemark.Properties, Key: f.key, Test: pg.Unfenced, TID: f.base},
		{Space: tidemark.Properties, Key: f.Realm.Entry(f.ID), Test: pg.Unfenced, TID: f.base},
	}
}

func unchanged(w pg.Write, since tidemark.TID) pg.Check {
	return pg.Check{Space: w.Space, Key: w.Key, Test: pg.NotAfter, TID: since}
}

// commit is for what the caches can do without. A failure only costs another fetch.
func (g *Gateway) commit(all ...pg.Commit) { g.report(g.tryCommit(all...)) }

func (g *Gateway) tryCommit(all ...pg.Commit) error {
	if !slices.ContainsFunc(all[len(all)-1].Writes, func(w pg.Write) bool { return w.Body != nil }) {
		late := time.AfterFunc(stuckAfter, func() { g.stuck.Add(1) })
		defer func() {
			if !late.Stop() {
				g.stuck.Add(-1)
			}
		}()
	}
	_, errs := g.Store.CommitEach(g.life, all)
	return errors.Join(errs...)
}

func (g *Gateway) report(err error) {
	if err != nil {
		g.Logger.Debug("an answer of the origin did not reach the caches", "error", err)
	}
}
