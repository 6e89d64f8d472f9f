package client

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func (c *Client) currentMirrors() []*Mirror {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.mirrors
}

// awaitMirrors has the mirrors that a commit's writes concern show them, or else be stale.
func (c *Client) awaitMirrors(ctx context.Context, tid tidemark.TID, writes []Write) {
	began := now()
	for _, m := range c.currentMirrors() {
		if slices.ContainsFunc(writes, func(w Write) bool { return strings.HasPrefix(string(w.Key), m.prefix) }) {
			m.awaitCommit(ctx, tid, began)
		}
	}
}

// awaitCommit waits a little for a commit that was acknowledged before began, and leaves the mirror stale until it has come.
func (m *Mirror) awaitCommit(ctx context.Context, tid tidemark.TID, began time.Duration) {
	// A mirror that is stale already must not slow every write down.
	settled := func() bool { return m.cursor >= tid || m.confirmed > began || m.stale }
	if !m.await(ctx, streamLead, settled) {
		m.wanted.raise()
		m.await(ctx, m.client.patience-(now()-began), settled)
	}
	m.owe(tid, began)
}

// owe makes the mirror stale until it has a commit, or has been confirmed after a time.
func (m *Mirror) owe(tid tidemark.TID, at time.Duration) {
	m.update(func() {
		if m.cursor < tid && m.confirmed <= at {
			m.owed, m.owedAt = max(m.owed, tid), max(m.owedAt, at)
			m.wanted.raise()
		}
	})
}

// sync returns when the mirror has been confirmed after began, or has ended. One that is still loading is left stale instead.
func (m *Mirror) sync(ctx context.Context, began time.Duration) error {
	defer m.owe(latest, began)
	// A stream that confirms it may be ending with its session, as after a restore.
	confirmed := func() bool {
		return m.confirmed > began && m.source != nil && m.source.life.Err() == nil || m.err != nil
	}
	if !m.isLoaded() || m.await(ctx, 0, confirmed) {
		return nil
	}
	if m.wanted.raise(); m.await(ctx, m.client.silence, confirmed) {
		return nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	return cmp.Or[error](m.client.interruption(ctx),
		tidemark.ErrUnavailable.Errorf("the mirror of %q has not caught up in %s: %v", m.prefix, m.client.silence, cmp.Or[error](m.failure, errNoReply)))
}

// await reports whether a condition, which is tested under the lock, has come to hold within a time.
func (m *Mirror) await(ctx context.Context, patience time.Duration, holds func() bool) bool {
	for late := time.After(patience); ; {
		m.mu.Lock()
		held := holds()
		if !held && m.moved == nil {
			m.moved = make(chan struct{})
		}
		moved := m.moved
		m.mu.Unlock()
		if held {
			return true
		}
		select {
		case <-moved:
		case <-late:
			return false
		case <-ctx.Done():
			return false
		}
	}
}

// confirm records, under the lock, that the state has all that was acknowledged before a time.
func (m *Mirror) confirm(asked time.Duration) {
	if asked <= m.confirmed {
		return
	}
	m.confirmed = asked
	if limit := m.client.options.MaxStaleness; limit > 0 {
		if m.expiry != nil {
			m.expiry.Stop()
		}
		m.expiry = time.AfterFunc(limit-(now()-asked)+time.Millisecond, func() { m.update(func() {}) })
	}
}

// keepFresh has the mirror confirmed, one sync at a time, for as long as the stream lasts.
func (in *intake) keepFresh() {
	m, s := in.mirror, in.stream
	for asked, id := in.asked, int64(1); m.client.awaitTurn(s.life, m.wanted, asked); id++ {
		err := in.await(func() bool { return m.source != nil })
		if asked = now(); err == nil && s.socket != nil {
			s.askForBookmark(id)
			err = in.await(func() bool { return in.answered.Load() >= id })
		} else if err == nil {
			err = in.syncByRequest()
		}
		if err != nil {
			// The next stream is asked for later than any who wait for this sync, and so confirms as much.
			s.end(noReply("a sync failed: %v", err))
			return
		}
		m.update(func() { m.confirm(asked) })
	}
}

// syncByRequest asks what the stream has yet to bring, and waits for that.
func (in *intake) syncByRequest() error {
	m := in.mirror
	m.mu.RLock()
	since := m.cursor
	m.mu.RUnlock()
	for more := true; more; {
		query := url.Values{"prefix": {m.prefix}, "store_id": {in.stream.hello.StoreID}, "since": {since.String()}}
		page, err := call[wire.Replay](in.stream.life, m.client.begin(in.session), request{path: "/v1/invalidations", query: query, field: "last_tid", slow: true, pinned: true})
		if n := len(page.Transactions); in.stream.outranks(page.ReadOnly) {
			err = errTurnedReadOnly
		} else if err == nil && n > 0 {
			err = in.await(func() bool { return m.cursor >= page.Transactions[n-1].TID })
		}
		if err != nil {
			return err
		}
		since, more = page.LastTID, page.More
	}
	return nil
}

// await waits for something that the stream has to bring. Once that has caught up, it gives up
// on silence, and soon enough for another stream to serve a caller within its timeout.
func (in *intake) await(brought func() bool) error {
	m, c, s := in.mirror, in.mirror.client, in.stream
	var live bool
	for began := now(); !m.await(s.life, c.patience, func() bool { live = m.source != nil; return brought() }); {
		if s.life.Err() != nil {
			return context.Cause(s.life)
		}
		if live && s.waiting.Load() && now()-max(began, s.heard.get()) > c.silence/2 {
			return silentFor(in.session.url, c.silence/2)
		}
	}
	return nil
}
