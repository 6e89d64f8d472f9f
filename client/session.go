package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/coder/websocket"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// session is one stream from one node. Requests end with it.
type session struct {
	endpoint
	stream
	life context.Context
	end  context.CancelCauseFunc

	mu sync.Mutex // guards syncs and lastSync
	// syncs holds the sync requests that await their bookmarks.
	syncs    map[int64]chan struct{}
	lastSync int64
}

// errReconnect ends a session that should be replaced at once.
var errReconnect = errors.New("reconnecting")

func (c *Client) stayConnected() {
	pause := backoff.ExponentialBackOff{InitialInterval: 20 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 2 * time.Second}
	for first := 0; c.life.Err() == nil; first++ {
		s, err := c.dial(c.life, first, c.options.ReadOnlyFallback)
		if err == nil {
			err = c.follow(s, pause.Reset)
		}
		if errors.Is(err, errReconnect) {
			first--
			continue
		}
		c.publish(nil, err)
		select {
		case <-c.life.Done():
		case <-time.After(pause.NextBackOff()):
		}
	}
}

// dial returns a stream from the first writable node, or else from a read-only one if allowed.
func (c *Client) dial(ctx context.Context, first int, allowReadOnly bool) (found *session, failure error) {
	c.mu.Lock()
	query := url.Values{}
	if id := c.cache.disk.StoreID(); c.cache.largest < 0 {
		// No key begins so: the stream carries bookmarks only.
		query.Set("prefix", "./")
	} else if id != "" {
		query = url.Values{"store_id": {id}, "since": {c.cache.disk.Cursor().String()}}
	}
	c.mu.Unlock()
	for i := range c.servers {
		endpoints, err := c.endpoints(ctx, c.servers[(first+i)%len(c.servers)])
		for _, e := range endpoints {
			s := &session{endpoint: e, syncs: map[int64]chan struct{}{}}
			s.stream, err = e.openStream(ctx, query)
			if errors.Is(err, tidemark.ErrForbidden) && query.Has("prefix") {
				// A token with a prefix of its own.
				s.stream, err = e.openStream(ctx, nil)
			}
			switch {
			case err != nil:
			case s.hello.Name != c.options.Storage:
				err = fmt.Errorf("%w: %s serves %q, not %q", errOtherStorage, e.url, s.hello.Name, c.options.Storage)
			case !s.hello.ReadOnly:
				found.close()
				return s, nil
			case allowReadOnly && found == nil:
				found = s
				continue
			default:
				err = tidemark.ErrReadOnly.Errorf("%s is read-only", e.url)
			}
			s.close()
			if isRefusal(err) {
				failure = err
			}
		}
		failure = cmp.Or(failure, err)
	}
	if found != nil {
		return found, nil
	}
	return nil, failure
}

func (s *session) close() {
	if s == nil {
		return
	}
	if s.conn != nil {
		_ = s.conn.CloseNow()
	}
	s.web.CloseIdleConnections()
}

// follow applies a session's messages until it ends.
func (c *Client) follow(s *session, connected func()) error {
	s.life, s.end = context.WithCancelCause(c.life)
	var looking sync.WaitGroup
	defer func() {
		s.end(nil)
		looking.Wait()
		s.close()
	}()
	c.mu.Lock()
	if disk := c.cache.disk; disk.StoreID() == "" || c.cache.largest < 0 {
		// A stream with no cursor starts at hello's tid. Nothing tells whether its history is the old one.
		c.cache.reset()
		disk.Restart(s.hello.StoreID, *s.hello.LastTID)
	}
	c.cache.beginStream()
	known := c.cache.committed
	for tid := range c.cache.ahead {
		known = max(known, tid)
	}
	c.mu.Unlock()

	for live, replayed := false, 0; ; {
		m, err := s.read(s.life)
		if err != nil || m.Type == wire.TypeReset {
			if s.end(err); live {
				c.publish(nil, cmp.Or(err, errReconnect))
			}
			if err != nil {
				return context.Cause(s.life)
			}
			return cmp.Or(c.verify(s, m), errReconnect)
		}
		c.mu.Lock()
		if m.TID != nil {
			c.cache.advance(nil, *m.TID)
		} else if len(m.Transactions) > 0 {
			c.cache.advance(m.Transactions, m.Transactions[len(m.Transactions)-1].TID)
		}
		replayed += len(m.Transactions)
		arrived := !live && m.TID != nil && *m.TID >= *s.hello.LastTID
		if arrived {
			if c.stats.Replayed += uint64(replayed); !s.hello.ReadOnly {
				c.cache.caughtUp(known)
			}
		}
		c.mu.Unlock()
		if arrived {
			live = true
			c.options.Logger.Info("connected", "server", s.url, "replayed", replayed, "source", s.hello.Source)
			connected()
			if c.publish(s, nil); s.hello.ReadOnly {
				looking.Go(func() { c.lookForWritable(s) })
			}
		}
		s.answer(m.ID)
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
			writable.close()
			s.end(errReconnect)
		}
	}
}

// verify keeps what is still current after a reset, and moves the cursor to where that was so.
func (c *Client) verify(old *session, reset wire.Message) error {
	c.mu.Lock()
	c.cache.reset()
	c.stats.Verifications++
	if reset.Reason == tidemark.ReasonOtherStore {
		c.options.Logger.Warn("the cache is of another store: setting it aside")
		c.cache.disk.Restart("", 0)
		c.mu.Unlock()
		return nil
	}
	open := c.cache.disk.Drop(func(r tidemark.Revision) bool { return r.NextTID != 0 || c.options.DiscardInsteadOfVerify })
	c.mu.Unlock()

	// An entry is kept only if it was the one entry of its key that was found current.
	slices.SortFunc(open, func(a, b tidemark.Revision) int { return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(b.TID, a.TID)) })
	open = slices.CompactFunc(open, func(a, b tidemark.Revision) bool { return a.Key == b.Key })
	current, cursor := map[tidemark.Key]tidemark.TID{}, *reset.LastTID
	s := &session{endpoint: old.endpoint, life: c.life}
	for batch := range slices.Chunk(open, 1000) {
		var body wire.VerifyRequest
		for _, r := range batch {
			body.Entries, current[r.Key] = append(body.Entries, wire.Read{Key: r.Key, TID: &r.TID}), r.TID
		}
		ctx, cancel := context.WithTimeout(c.life, 10*connectTimeout)
		verified, err := post[wire.Verified](ctx, s, request{path: "/v1/verify", query: ticket{cursor: cursor}.fresh()}, body)
		if cancel(); errors.Is(err, tidemark.ErrForbidden) {
			// The cache was filled under a wider token.
			clear(current)
			break
		} else if err != nil {
			return err
		}
		if &batch[0] == &open[0] {
			cursor = verified.AsOf
		}
		for _, key := range verified.Stale {
			delete(current, key)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cache.reset()
	kept := c.cache.disk.Drop(func(r tidemark.Revision) bool {
		tid, ok := current[r.Key]
		return !ok || tid != r.TID
	})
	c.cache.disk.Advance(nil, cursor)
	c.options.Logger.Info("replay refused: verified the cache", "reason", reset.Reason, "entries", len(open), "kept", len(kept))
	return nil
}

// sync returns when the cursor covers every commit acknowledged before the call.
func (s *session) sync(ctx context.Context) error {
	answered := make(chan struct{})
	s.mu.Lock()
	s.lastSync++
	id := s.lastSync
	s.syncs[id] = answered
	s.mu.Unlock()
	if err := s.conn.Write(s.life, websocket.MessageText, fmt.Appendf(nil, `{"type":"sync","id":%d}`, id)); err != nil {
		return noReply(ctx, err)
	}
	select {
	case <-answered:
		return nil
	case <-s.life.Done():
		return noReply(ctx, context.Cause(s.life))
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *session) answer(id *int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if id != nil && s.syncs[*id] != nil {
		close(s.syncs[*id])
		delete(s.syncs, *id)
	}
}
