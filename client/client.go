package client

import (
	"context"
	"errors"
	"net/url"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client/internal/diskcache"
)

// State is the state of a client's connection.
type State string

// The states.
const (
	Disconnected State = "disconnected"
	Connected    State = "connected"
	// ReadOnly is connected, to a node that takes no writes.
	ReadOnly State = "read-only"
)

// Stats describe a client, and count what it has done since it was opened.
type Stats struct {
	State        State
	Cursor       tidemark.TID
	Hits, Misses uint64
	// Replayed counts the invalidations that were missed while disconnected.
	Replayed uint64
	// Verifications counts refused replays.
	Verifications uint64
}

// ErrClosed is returned by calls on a closed client.
var ErrClosed = errors.New("the client is closed")

// Client is a connection to a store. It is safe for concurrent use.
type Client struct {
	options Options
	servers []*url.URL
	loads   merger[*load]
	commits merger[*commit]

	mu    sync.Mutex // guards the fields below
	cache cache
	// session is nil until a stream has caught up.
	session *session
	// failure is why there is no session.
	failure error
	// changed is closed and replaced when session or failure is set.
	changed chan struct{}
	stats   Stats

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
}

// Open opens the cache and tries each server once. If none answers it succeeds all
// the same, and goes on trying; it fails if a server refuses the client.
func Open(ctx context.Context, options Options) (*Client, error) {
	c := &Client{options: options.withDefaults(), changed: make(chan struct{}), stats: Stats{State: Disconnected}}
	var err error
	if c.servers, err = c.options.servers(); err != nil {
		return nil, err
	}
	base, err := c.options.cacheBase()
	if err != nil {
		return nil, err
	}
	disk, err := diskcache.Open(base, c.options.CacheSize, c.options.MemorySize)
	if err != nil {
		return nil, err
	}
	c.cache = newCache(disk, min(c.options.CacheSize/4, 1<<30))
	c.life, c.end = context.WithCancel(context.Background())
	c.loads, c.commits = merger[*load]{client: c, send: c.sendLoads}, merger[*commit]{client: c, send: c.sendCommits}

	tried := c.changed
	c.workers.Go(c.stayConnected)
	select {
	case <-tried:
		c.mu.Lock()
		if isRefusal(c.failure) {
			err = c.failure
		}
		c.mu.Unlock()
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Close disconnects and closes the cache. Calls in progress fail.
func (c *Client) Close() error {
	c.mu.Lock()
	closed := c.life.Err() != nil
	c.end()
	c.mu.Unlock()
	if closed {
		return nil
	}
	c.workers.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cache.disk.Close()
}

// spawn runs fn on a goroutine that Close waits for, unless the client is closed.
func (c *Client) spawn(fn func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() == nil {
		c.workers.Go(fn)
	}
	return c.life.Err() == nil
}

// Stats returns the client's state and counts.
func (c *Client) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.stats
	stats.Cursor = c.cache.disk.Cursor()
	return stats
}

// publish records a session, or why there is none.
func (c *Client) publish(s *session, failure error) {
	state := Disconnected
	if s != nil && s.hello.ReadOnly {
		state = ReadOnly
	} else if s != nil {
		state = Connected
	}
	c.mu.Lock()
	was := c.stats.State
	c.session, c.failure, c.stats.State = s, failure, state
	close(c.changed)
	c.changed = make(chan struct{})
	c.mu.Unlock()
	if state != was && c.options.OnState != nil {
		c.options.OnState(state)
	}
}

// await returns the session, waiting for one until a deadline.
func (c *Client) await(ctx context.Context, deadline time.Time) (*session, error) {
	for expired := false; ; {
		c.mu.Lock()
		s, failure, changed := c.session, c.failure, c.changed
		c.mu.Unlock()
		switch {
		case c.life.Err() != nil:
			return nil, ErrClosed
		case s != nil && s.life.Err() == nil:
			return s, nil
		case expired && isRefusal(failure):
			return nil, failure
		case expired:
			return nil, tidemark.ErrUnavailable.Errorf("no server could be used for %s: %v", c.options.Timeout, failure)
		}
		select {
		case <-changed:
		case <-time.After(time.Until(deadline)):
			expired = true
		case <-c.life.Done():
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// retry calls attempt until it succeeds, fails for good, or has failed for Options.Timeout.
func (c *Client) retry(ctx context.Context, attempt func(*session) error) error {
	deadline := time.Now().Add(c.options.Timeout)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		s, err := c.await(ctx, deadline)
		if err != nil {
			return err
		}
		if err = attempt(s); !isTransient(err) || time.Now().After(deadline) {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// isTransient reports whether the same request may succeed later, or on another node.
func isTransient(err error) bool {
	return errors.Is(err, errNoReply) || errors.Is(err, tidemark.ErrUnavailable) || errors.Is(err, tidemark.ErrOverloaded) ||
		errors.Is(err, tidemark.ErrBehind) || errors.Is(err, tidemark.ErrOutcomeUnknown) || errors.Is(err, tidemark.ErrVerifyRequired)
}
