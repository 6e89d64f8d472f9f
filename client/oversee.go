package client

import (
	"context"
	"sync"
	"time"
)

// suspect has the stream examined, since a call has met silence and heartbeats take long to be missed.
func (s *session) suspect() {
	s.suspected.raise()
}

func (c *Client) oversee(s *session) {
	for {
		select {
		case <-s.life.Done():
			return
		case <-s.suspected:
			c.examine(s)
		}
		select {
		case <-s.suspected:
		default:
		}
	}
}

// examine asks the stream for a sync. If that meets silence it looks for a node that answers
// sooner, so that a link or a database that is only slow does not cost the client its stream.
func (c *Client) examine(s *session) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(s.life)
	defer cancel()
	a := c.begin(s)
	asking.Go(func() {
		// A sync that is under way is question enough.
		if !s.syncs.awaited() && a.catchUp(ctx) == nil {
			cancel()
		}
	})
	alive := func() bool { return ctx.Err() != nil || s.heard.get() > a.began }
	for {
		select {
		case <-ctx.Done():
		case <-time.After(c.patience):
		}
		if alive() {
			return
		}
		next, err := c.dial(ctx, s.server+1, c.options.ReadOnlyFallback)
		switch {
		case alive():
			next.close()
			return
		case err == nil:
			s.replace(next)
			return
		case now()-a.began > c.silence:
			s.end(silentFor(s.url, c.silence))
			return
		}
	}
}

func (c *Client) lookForWritable(s *session) {
	for {
		select {
		case <-s.life.Done():
			return
		case <-time.After(time.Second):
		}
		if writable, err := c.dial(s.life, 0, false); err == nil {
			s.replace(writable)
		}
	}
}

func (s *session) replace(next *session) {
	if !s.successor.CompareAndSwap(nil, next) {
		next.close()
	}
	s.end(errReconnect)
}
