package client

import (
	"context"
	"net/url"
	"sync"
	"time"
)

// withStream calls fn with a further stream from the session's endpoint, which ends when ctx or the session does.
func (c *Client) withStream(ctx context.Context, query url.Values, fn func(*session, *stream) error) error {
	s, err := c.await(ctx, now())
	if err != nil {
		return err
	}
	life, end := context.WithCancelCause(ctx)
	defer end(nil)
	defer context.AfterFunc(s.life, func() { end(noReply("%v", context.Cause(s.life))) })()
	opened, err := c.raceStreams(life, s, query)
	if err != nil {
		s.suspect()
		return err
	}
	defer opened.close()
	// Nothing else would tell if a balancer has given this stream to a node that hangs.
	opened.insist(c.silence * 2 / 3)
	return fn(s, opened)
}

// raceStreams returns the first of several tries to end, each begun when the others have been silent.
func (c *Client) raceStreams(life context.Context, s *session, query url.Values) (*stream, error) {
	var tries sync.WaitGroup
	defer tries.Wait()
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	type result struct {
		opened *stream
		err    error
	}
	for ended, sent := make(chan result), 0; ; sent++ {
		brief, hello, next := sent > 0 || s.polls != nil, connectTimeout, c.stagger()
		if brief && query.Has("snapshot") {
			// A proxy may hold the hello back until the snapshot is complete, and each try loads another.
			if hello = c.silence; !query.Has("since") {
				next = c.silence / 3
			}
		}
		if sent <= mostRedials {
			tries.Go(func() {
				opened, err := s.openStream(ctx, life, query, brief, hello)
				select {
				case ended <- result{opened, err}:
				case <-ctx.Done():
					if err == nil {
						opened.close()
					}
				}
			})
		}
		select {
		case first := <-ended:
			return first.opened, first.err
		case <-time.After(next):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}
