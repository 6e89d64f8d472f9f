package client

import (
	"context"
	"errors"
	"net/url"
	"sync"
	"sync/atomic"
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
	options  Options
	servers  []*url.URL
	loads    merger[*load]
	commits  merger[*commit]
	renewals merger[*renewal]
	// silence is how long a server may stay silent before a call gives up, and patience before it looks elsewhere.
	silence, patience time.Duration
	// rescued is when a copy of a request was last answered at once, while the first stayed silent.
	rescued moment
	// greeted tells that some stream has said hello, and limited that the credentials have a prefix.
	greeted, limited atomic.Bool
	// lockPrefix is what the keys of all its locks have begun with. A stream that is narrowed takes it in.
	lockPrefix atomic.Pointer[string]

	mu    sync.Mutex // guards the fields below
	cache cache
	// session is nil until a stream has caught up.
	session *session
	// failure is why there is no session.
	failure error
	// changed is closed and replaced when session or failure is set.
	changed chan struct{}
	stats   Stats
	queues  queues
	// leases are those that it is renewing.
	leases map[*Lease]bool
	// mirrors are those that it keeps up. The slice is replaced, never changed.
	mirrors []*Mirror
	// epoch is the database's time when now was zero, by the last hello that told the time.
	epoch tidemark.TID

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
}

// Open opens the cache and tries each server once. If none answers it succeeds all
// the same, and goes on trying. It fails if a server refuses the client, or another
// client has the cache. Other trouble with the cache's files is only logged.
func Open(ctx context.Context, options Options) (*Client, error) {
	c := &Client{options: options.withDefaults(), changed: make(chan struct{}), stats: Stats{State: Disconnected}, queues: queues{}, leases: map[*Lease]bool{}}
	err := c.options.validate()
	if err != nil {
		return nil, err
	}
	if c.servers, err = c.options.servers(); err != nil {
		return nil, err
	}
	base, err := c.options.cacheBase()
	if err != nil {
		return nil, err
	}
	disk, err := diskcache.Open(base, c.options.CacheSize, c.options.MemorySize, c.options.Logger)
	if err != nil {
		return nil, err
	}
	c.cache = newCache(disk, c.options.CacheSize, c.options.holder(), c.options.Prefixes)
	c.silence = max(c.options.Timeout, time.Second)
	c.patience = min(c.silence/8, time.Second)
	c.life, c.end = context.WithCancel(context.Background())
	c.loads, c.commits = merger[*load]{client: c, send: c.sendLoads}, merger[*commit]{client: c, send: c.sendCommits}
	c.renewals = merger[*renewal]{client: c, send: c.sendRenewals}

	tried := c.changed
	c.workers.Go(c.stayConnected)
	if err := c.awaitFirstTry(ctx, tried); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Client) awaitFirstTry(ctx context.Context, tried <-chan struct{}) error {
	for timeout := time.After(c.silence); ; {
		select {
		case <-tried:
			c.mu.Lock()
			defer c.mu.Unlock()
			if isRefusal(c.failure) {
				return c.failure
			}
			return nil
		case <-timeout:
			// A replay under way is waited for.
			if !c.greeted.Load() {
				return nil
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Close disconnects and closes the cache. Calls in progress fail.
func (c *Client) Close() error {
	c.mu.Lock()
	closed := c.life.Err() != nil
	c.end()
	for l := range c.leases {
		l.end(ErrClosed)
	}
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
	mirrors := c.mirrors
	c.mu.Unlock()
	for _, m := range mirrors {
		m.update(func() {})
	}
	if state != was && c.options.OnState != nil {
		c.options.OnState(state)
	}
}

// currentSession returns nil if there is none.
func (c *Client) currentSession() *session {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.session
}
