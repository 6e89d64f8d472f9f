package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Sync returns when the cache and every [Mirror] reflect each commit acknowledged, to anyone, before the call.
// On a read-only node those are the ones that it has, and this client's own.
func (c *Client) Sync(ctx context.Context) error {
	began, mirrors := now(), c.currentMirrors()
	for _, m := range mirrors {
		m.wanted.raise()
	}
	_, err := c.sync(ctx)
	for _, m := range mirrors {
		if err == nil {
			err = m.sync(ctx, began)
		} else {
			m.owe(latest, began)
		}
	}
	return err
}

func (c *Client) sync(ctx context.Context) (readOnly bool, err error) {
	own := c.ticket().floor
	err = c.retry(ctx, func(a attempt) error {
		if err := a.catchUp(ctx); err != nil {
			return err
		}
		// Only a standby can be without this client's own commits.
		readOnly = a.session.hello.ReadOnly
		if t := c.ticket(); readOnly && t.cursor < min(own, t.floor) {
			return tidemark.ErrBehind.Errorf("%s does not have this client's commit %d yet", a.session.url, own)
		}
		return nil
	})
	return readOnly, err
}

// catchUp returns when the cursor covers every commit that the session's node knew of at the call.
func (a attempt) catchUp(ctx context.Context) (err error) {
	c, before, asked := a.client, a.client.ticket(), now()
	if a.session.socket != nil {
		err = a.syncOnSocket(ctx)
	} else {
		for more := true; more && err == nil; {
			more, err = a.syncByRequest(ctx)
		}
	}
	if err == nil {
		a.session.confirmed.raise(asked)
	}
	if err == nil && !a.session.hello.ReadOnly && before.floor > before.cursor {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.session == a.session {
			c.cache.lowerFloor(before.floor)
		}
	}
	return err
}

// mostSyncs bounds the unanswered syncs on a socket. A node answers one at a time, so further callers share the next.
const mostSyncs = 3

// syncs numbers the sync requests on a socket.
type syncs struct {
	mu             sync.Mutex // guards the fields below
	sent, answered int64
	// progress, if not nil, is closed at the next answer.
	progress chan struct{}
}

func (s *syncs) answer(id int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.answered = max(s.answered, id); s.progress != nil {
		close(s.progress)
		s.progress = nil
	}
}

func (s *syncs) awaited() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent > s.answered
}

// step works towards the answer to a sync, which if 0 is the next to be sent. It tells whether
// the caller is to send that one, and what to wait for unless it has been answered.
func (s *syncs) step(id *int64) (send bool, progress <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if *id = cmp.Or(*id, s.sent+1); s.answered >= *id {
		return false, nil
	}
	if send = s.sent < *id && s.sent-s.answered < mostSyncs; send {
		s.sent++
	}
	if s.progress == nil {
		s.progress = make(chan struct{})
	}
	return send, s.progress
}

func (a attempt) syncOnSocket(ctx context.Context) error {
	for s, id := a.session, int64(0); ; {
		send, progress := s.syncs.step(&id)
		if progress == nil {
			return nil
		}
		if send {
			s.askForBookmark(id)
		}
		if err := a.awaitStream(ctx, progress); err != nil {
			return err
		}
	}
}

// askForBookmark sends a sync on a websocket.
func (s *stream) askForBookmark(id int64) {
	if err := s.socket.Write(s.life, websocket.MessageText, fmt.Appendf(nil, `{"type":"sync","id":%d}`, id)); err != nil {
		s.end(noReply("the stream broke: %v", err))
	}
}

// syncByRequest serves a stream that cannot be asked for a bookmark, by fetching what it has yet to bring.
func (a attempt) syncByRequest(ctx context.Context) (more bool, err error) {
	c, s, t := a.client, a.session, a.client.ticket()
	var owed tidemark.TID
	var page wire.Replay
	status, err := a.status(ctx, ticket{cursor: t.cursor}.fresh())
	if c.cache.off() {
		page.LastTID = status.LastTID
	} else if err == nil && !a.streamBrings(ctx, status.LastTID) {
		query := url.Values{"store_id": {s.hello.StoreID}, "since": {c.ticket().cursor.String()}, "prefix": s.heeded}
		page, err = call[wire.Replay](ctx, a, request{path: "/v1/invalidations", query: query, field: "last_tid", slow: true, pinned: true})
	}
	refusal, _ := errors.AsType[*tidemark.Error](err)
	switch {
	case err == nil && s.outranks(status.ReadOnly || page.ReadOnly):
		err = noReply("%v", errTurnedReadOnly)
		s.end(errReconnect)
	case refusal == nil || refusal.Code != tidemark.ErrVerifyRequired:
	case refusal.Reason == tidemark.ReasonTooOld && refusal.LastTID != nil && !c.cache.off():
		// Only the stream can bring that much.
		owed, err = *refusal.LastTID, nil
	default:
		s.end(errReconnect)
	}
	for err == nil {
		c.mu.Lock()
		moved := c.cache.awaitCursor(owed)
		current := c.session == s && s.life.Err() == nil
		if moved == nil && current {
			c.cache.advance(page.Transactions, page.LastTID)
		}
		c.mu.Unlock()
		if moved == nil && current {
			return page.More, nil
		}
		err = a.awaitStream(ctx, moved)
	}
	return false, err
}

// streamBrings waits while a message is arriving, and reports whether the cursor has reached a tid.
func (a attempt) streamBrings(ctx context.Context, tid tidemark.TID) bool {
	for c, s := a.client, a.session; ctx.Err() == nil; {
		c.mu.Lock()
		moved := c.cache.awaitCursor(tid)
		c.mu.Unlock()
		if heard := s.heard.get(); moved == nil || heard <= s.listened.get() || now()-heard > c.silence/2 {
			return moved == nil
		}
		select {
		case <-moved:
		case <-time.After(c.patience / 4):
		case <-ctx.Done():
		}
	}
	return false
}

// streamLead is how long news of a commit waits for the client's own stream to bring it too.
const streamLead = 50 * time.Millisecond

// awaitInvalidation keeps later loads, and the mirrors, from being older than a commit whose keys are not known.
func (c *Client) awaitInvalidation(ctx context.Context, tid tidemark.TID) {
	c.awaitCache(ctx, tid)
	began, mirrors := now(), c.currentMirrors()
	for _, m := range mirrors {
		m.wanted.raise()
	}
	for _, m := range mirrors {
		m.awaitCommit(ctx, tid, began)
	}
}

// awaitCache keeps later loads from being older than a commit of objects. The invalidation
// is usually about to arrive. If it is late, loads pass the cache by until it has.
func (c *Client) awaitCache(ctx context.Context, tid tidemark.TID) {
	defer c.raiseFloor(tid, true)
	if s := c.currentSession(); s != nil && len(s.heeded) > 0 && c.ticket().cursor < tid {
		// A narrowed stream may have nothing to say of it.
		s.wanted.raise()
	}
	for late := time.After(streamLead); !c.cache.off(); {
		c.mu.Lock()
		moved, lagging := c.cache.awaitCursor(tid), c.cache.unseen > c.cache.disk.Cursor()
		c.mu.Unlock()
		if moved == nil || lagging {
			return
		}
		select {
		case <-moved:
		case <-late:
			return
		case <-ctx.Done():
			return
		}
	}
}

// awaitStream waits for something that the stream has to bring, for as long as bytes arrive on it.
func (a attempt) awaitStream(ctx context.Context, brought <-chan struct{}) error {
	c, s := a.client, a.session
	tick := time.NewTicker(c.patience)
	defer tick.Stop()
	for {
		select {
		case <-brought:
			return nil
		case <-tick.C:
			if since := max(a.began, s.heard.get()); now()-since > c.patience/2 && c.outlasted(s, since, false) {
				return silentFor(s.url, c.silence)
			}
		case <-s.life.Done():
			return cmp.Or(c.interruption(ctx), noReply("%v", context.Cause(s.life)))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
