package invalidations

import (
	"context"
	"time"

	"github.com/tidemark-db/tidemark/internal/wire"
)

const (
	// replayBytes and replayScan end a replay's page early: when it has grown
	// large, or when much of the log has been searched for a rare prefix.
	replayBytes = 8 << 20
	replayScan  = 100
)

// Replay returns up to limit invalidations after the request's cursor. If there
// are none yet it waits for some, until wait has passed or stop is closed.
func (f *Follower) Replay(ctx context.Context, request Request, limit int, wait time.Duration, stop <-chan struct{}) (wire.Source, Page, error) {
	sub, _, err := f.Subscribe(ctx, request)
	if err != nil {
		return "", Page{}, err
	}
	defer sub.Close()
	timeout := time.NewTimer(wait)
	defer timeout.Stop()

	var all Page
	for bytes, pages := 0, 1; ; pages++ {
		page, err := sub.Next(ctx, limit-len(all.Invalidations))
		if err != nil {
			return "", Page{}, err
		}
		all = Page{Invalidations: append(all.Invalidations, page.Invalidations...), Through: page.Through, More: page.More}
		for _, i := range page.Invalidations {
			bytes += i.size()
		}
		switch {
		case all.More && len(all.Invalidations) < limit && bytes < replayBytes && pages < replayScan:
			continue
		case all.More || len(all.Invalidations) > 0 || wait == 0:
			return sub.Source, all, nil
		}
		select {
		case <-sub.Ready():
		case <-timeout.C:
			wait = 0
		case <-stop:
			wait = 0
		case <-ctx.Done():
			return "", Page{}, ctx.Err()
		}
	}
}
