package client

import (
	"context"
	"time"
)

// signal wakes one goroutine. It has room for one, so that many requests share a turn.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// overdue reports whether a confirmation is older than Options.MaxStaleness. It reads
// the clock, since a timer may not have fired yet in a process that has been paused.
func (c *Client) overdue(confirmed time.Duration) bool {
	return c.options.MaxStaleness > 0 && now()-confirmed > c.options.MaxStaleness
}

// awaitTurn returns true when a sync is wanted or the last one has to be renewed, and false when ctx has ended.
// Only a sync proves freshness: a heartbeat or an invalidation may have been on its way for any time.
func (c *Client) awaitTurn(ctx context.Context, wanted signal, last time.Duration) bool {
	var due <-chan time.Time
	if limit := c.options.MaxStaleness; limit > 0 {
		due = time.After(limit/3 - (now() - last))
	}
	select {
	case <-due:
	case <-wanted:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// keepFresh has a session's cursor confirmed for as long as it lasts.
func (c *Client) keepFresh(s *session) {
	for asked := s.confirmed.get(); !c.cache.off() && c.awaitTurn(s.life, s.wanted, asked); {
		asked = now()
		// A failure shows as staleness, and silence has the session examined.
		_ = c.begin(s).catchUp(s.life)
	}
}
