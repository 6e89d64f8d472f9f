package client

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// session is one stream from one endpoint, to which new requests go while it lasts.
type session struct {
	endpoint
	*stream
	opening
	// heeded are the prefixes that the stream was narrowed to, if any.
	heeded []string
	// confirmed is a time such that the cursor covers all that was acknowledged before it, and wanted asks for a later one.
	confirmed moment
	wanted    signal
	// suspected asks for the stream to be examined, which may find a successor.
	suspected signal
	successor atomic.Pointer[session]
	// answered is when a request last succeeded, and probing tells that one is under way only to find out.
	answered moment
	probing  atomic.Bool
	// latency is a running mean of how long answers have taken.
	latency atomic.Int64
	// keepsSlashes and keepsKeys tell that paths, or at least the keys in them, are known to arrive as sent.
	keepsSlashes, keepsKeys atomic.Bool

	syncs syncs
}

// opening is the state of the cache before a stream was asked for.
type opening struct {
	// query says where the stream is to begin; nil for wherever the log ends.
	query url.Values
	// known is the latest tid heard of. A later one may be of a commit that followed the stream's hello.
	known tidemark.TID
	at    time.Duration
}

func (c *Client) opening() opening {
	c.mu.Lock()
	defer c.mu.Unlock()
	o := opening{known: c.cache.known(), at: now()}
	if id := c.cache.disk.StoreID(); id != "" && !c.cache.off() {
		o.query = url.Values{"store_id": {id}, "since": {c.cache.disk.Cursor().String()}}
	}
	return o
}

// heeds reports whether the stream tells of every key that begins with this one, as far as the credentials allow.
func (s *session) heeds(key tidemark.Key) bool { return len(s.heeded) == 0 || under(s.heeded, key) }

func (s *session) close() {
	if s != nil {
		s.stream.close()
		s.web.CloseIdleConnections()
	}
}

// errReconnect ends a session that should be replaced at once.
var errReconnect = errors.New("reconnecting")

func (c *Client) stayConnected() {
	pause := backoff.ExponentialBackOff{InitialInterval: 20 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 2 * c.patience}
	var s *session
	defer func() { s.close() }()
	// hasty counts the reconnections since a stream was last live.
	for first, hasty := 0, 0; c.life.Err() == nil; {
		var err error
		// A successor is of no use if the cursor has moved since it was opened.
		if s == nil || s.query.Encode() != c.opening().query.Encode() {
			s.close()
			s, err = c.dial(c.life, first, c.options.ReadOnlyFallback)
		}
		if err == nil {
			c.greeted.Store(true)
			first, err = s.server, c.follow(s, func() {
				pause.Reset()
				hasty = 0
			})
			if s = s.successor.Load(); s != nil {
				first = s.server
			}
		}
		if hasty++; s != nil || errors.Is(err, errReconnect) && hasty <= 3 {
			continue
		}
		first++
		c.publish(nil, err)
		select {
		case <-c.life.Done():
		case <-time.After(pause.NextBackOff()):
		}
	}
}

// follow applies a session's messages until it ends.
func (c *Client) follow(s *session, connected func()) error {
	var overseers sync.WaitGroup
	defer overseers.Wait()
	defer s.close()
	if err := c.checkLeases(s); err != nil {
		return err
	}
	c.beginStream(s)
	for live, replayed := false, 0; ; {
		m, err := s.read()
		if err != nil || m.Type == wire.TypeReset {
			if s.end(cmp.Or(err, errReconnect)); live {
				c.publish(nil, context.Cause(s.life))
			}
			if err != nil {
				return context.Cause(s.life)
			}
			return cmp.Or(c.verify(s, m), errReconnect)
		}
		c.apply(m)
		if replayed += len(m.Transactions); !live && m.TID != nil && *m.TID >= *s.hello.LastTID {
			if err := c.arrive(s, replayed); err != nil {
				return err
			}
			live = true
			connected()
			c.publish(s, nil)
			overseers.Go(func() { c.keepFresh(s) })
			if overseers.Go(func() { c.oversee(s) }); s.hello.ReadOnly {
				overseers.Go(func() { c.lookForWritable(s) })
			}
		}
		if m.ID != nil {
			s.syncs.answer(*m.ID)
		}
	}
}

// beginStream prepares the cache for a new stream.
func (c *Client) beginStream(s *session) {
	continues := s.query != nil
	if t := c.ticket(); !continues && t.cursor <= *s.hello.LastTID && c.storeID() == s.hello.StoreID {
		// With no cache there is no replay to tell whether the history is still the same, which open snapshots need to know.
		var err error
		if t.cursor < *s.hello.LastTID {
			_, err = c.begin(s).status(s.life, ticket{cursor: t.cursor}.fresh())
		}
		continues = err == nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.hello.Clock != 0 {
		c.epoch = s.hello.Clock - tidemark.TID(now().Microseconds())
	}
	if !continues {
		c.cache.reset(c.cache.disk.StoreID() == s.hello.StoreID)
	}
	if s.query == nil {
		c.cache.disk.Restart(s.hello.StoreID, *s.hello.LastTID)
		c.cache.vouch()
	}
	c.cache.beginStream(s.hello.Prefix)
	c.queues.interrupt()
}

func (c *Client) storeID() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cache.disk.StoreID()
}

func (c *Client) apply(m wire.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.TID != nil {
		c.cache.advance(nil, *m.TID)
	} else if len(m.Transactions) > 0 {
		c.cache.advance(m.Transactions, m.Transactions[len(m.Transactions)-1].TID)
	}
	c.queues.hear(m.Transactions)
}

// arrive is called when a stream has ended its replay.
func (c *Client) arrive(s *session, replayed int) error {
	if err := c.audit(s); err != nil {
		return err
	}
	c.mu.Lock()
	if c.stats.Replayed += uint64(replayed); !s.hello.ReadOnly {
		c.cache.caughtUp(s.known)
	}
	c.mu.Unlock()
	c.options.Logger.Info("connected", "server", s.url, "replayed", replayed, "source", s.hello.Source, "transport", s.transport())
	return nil
}
