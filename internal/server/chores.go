package server

import (
	"context"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/pg"
)

// background runs fn until the node closes.
func (s *Server) background(fn func(context.Context)) {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { fn(ctx) })
	s.onClose(func() {
		stop()
		running.Wait()
	})
}

// every runs a chore at start and then at intervals, while the store takes writes.
func (s *Server) every(interval time.Duration, name string, store *pg.Store, chore func(context.Context) error) {
	s.background(func(ctx context.Context) {
		for tick := time.Tick(interval); ctx.Err() == nil; {
			if store.Writable() == nil {
				if err := chore(ctx); err != nil && ctx.Err() == nil {
					s.logger.Warn("a chore failed and will be tried again", "chore", name, "error", err)
				}
			}
			select {
			case <-ctx.Done():
			case <-tick:
			}
		}
	})
}

// pack applies the retention, and finishes any pack that was interrupted.
func (s *Server) pack(ctx context.Context, store *pg.Store) error {
	var before tidemark.TID
	if s.settings.Retention > 0 {
		// By the database's clock, which dates the history. A node's own may be wrong.
		page, err := store.ReadLog(ctx, pg.Latest)
		if err != nil {
			return err
		}
		before = tidemark.TIDAt(page.Clock.Time().Add(-s.settings.Retention))
	}
	report, err := store.Pack(ctx, before)
	if report.Revisions > 0 {
		s.logger.Info("packed", "pack_tid", report.PackTID, "revisions", report.Revisions, "bytes", report.Bytes)
	}
	return err
}
