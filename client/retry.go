package client

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
)

var processBegan = time.Now()

// now is the monotonic clock, as a number that fits an atomic.
func now() time.Duration { return time.Since(processBegan) }

// moment is a reading of now that goroutines share.
type moment struct{ at atomic.Int64 }

func (m *moment) mark()              { m.at.Store(int64(now())) }
func (m *moment) get() time.Duration { return time.Duration(m.at.Load()) }

// raise moves the moment to a later one, and never back.
func (m *moment) raise(to time.Duration) {
	for at := m.at.Load(); at < int64(to) && !m.at.CompareAndSwap(at, int64(to)); {
		at = m.at.Load()
	}
}

// attempt is one try of a call, on the session of the moment.
type attempt struct {
	client  *Client
	session *session
	// began is when the call began, from which its timeout runs.
	began time.Duration
	// doubts counts the call's requests that were sent and not refused.
	doubts *atomic.Int32
}

// begin returns the first attempt of a call on a session.
func (c *Client) begin(s *session) attempt { return attempt{c, s, now(), new(atomic.Int32)} }

// await returns the session, waiting for one until the timeout has passed since began.
func (c *Client) await(ctx context.Context, began time.Duration) (*session, error) {
	for expired := false; ; {
		c.mu.Lock()
		s, failure, changed := c.session, c.failure, c.changed
		c.mu.Unlock()
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case c.life.Err() != nil:
			return nil, ErrClosed
		case s != nil && s.life.Err() == nil:
			return s, nil
		case expired && isRefusal(failure):
			return nil, failure
		case expired:
			return nil, tidemark.ErrUnavailable.Errorf("no server could be used for %s: %v", c.options.Timeout, cmp.Or[error](failure, errNoReply))
		}
		select {
		case <-changed:
		case <-time.After(c.options.Timeout - (now() - began)):
			expired = true
		case <-c.life.Done():
		case <-ctx.Done():
		}
	}
}

// retry calls try until it succeeds, fails for good, or has failed for Options.Timeout.
func (c *Client) retry(ctx context.Context, try func(attempt) error) error {
	return c.begin(nil).repeat(ctx, try)
}

func (a attempt) repeat(ctx context.Context, try func(attempt) error) (err error) {
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, a.client.patience) {
		if a.session, err = a.client.await(ctx, a.began); err != nil {
			return err
		}
		if err = try(a); !isTransient(err) || now()-a.began > a.client.options.Timeout {
			return err
		}
		if isAny(err, tidemark.ErrBehind, tidemark.ErrVerifyRequired) {
			// The node disagrees with what the client knows of the log, which a sync settles.
			a.session.suspect()
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// write retries a request that is safe to repeat. Once an attempt may have taken
// effect, only the server's record of the outcome can say that it did not.
func (c *Client) write(ctx context.Context, try func(attempt) error) error {
	a := c.begin(nil)
	err := a.repeat(ctx, try)
	if err == nil || a.doubts.Load() == 0 || errors.Is(err, tidemark.ErrOutcomeUnknown) ||
		isAny(err, tidemark.ErrConflict, tidemark.ErrTimedOut, tidemark.ErrAborted, tidemark.ErrAlreadyCommitted, tidemark.ErrIdempotencyMismatch,
			tidemark.ErrLeaseEnded) {
		return err
	}
	return tidemark.ErrOutcomeUnknown.Errorf("the write may or may not have taken effect: %v", err)
}

// interruption tells why a call was cut short, if that was its caller's doing.
func (c *Client) interruption(ctx context.Context) error {
	if ctx.Err() == nil && c.life.Err() != nil {
		return ErrClosed
	}
	return ctx.Err()
}
