package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/replica"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
)

// maxMessage is the default read limit of common websocket clients.
const maxMessage = 32 << 10

// transport carries a stream's messages.
type transport interface {
	// send delivers one message, after which the stream can resume from tid, if that is not nil.
	send(message []byte, tid *tidemark.TID) error
	// begin is send for a message that is written in parts. Nothing can follow one that is not closed.
	begin(tid *tidemark.TID) (io.WriteCloser, error)
	// syncs yields the client's sync requests.
	syncs() <-chan wire.Message
	// close ends the stream, telling the client why if it can.
	close(cause error)
}

func (a *API) stream(x *exchange) error {
	request := x.subscription()
	if id := x.lastEventID(); id != "" {
		request.Since = new(x.parseTID("Last-Event-ID", id))
	}
	if x.hasLeftItsStore() {
		request.StoreID = ""
	}
	s := &stream{
		x: x, filter: request.Filter, maxSize: x.valuesUpTo(request.Filter), snapshots: x.choice("snapshot", "false", "true"),
		brief: !x.wantsWebsocket() && x.request.Header[wire.HeaderBrief] != nil,
	}
	if s.snapshots && !slices.Equal(s.filter.Spaces, []tidemark.Space{tidemark.Objects}) {
		x.note("snapshot", errors.New("it is only for the space objects"))
	}
	if err := cmp.Or(x.invalid, a.drainErr()); err != nil {
		return err
	}
	ctx, stop := a.whileWelcome(x)
	defer stop()
	defer s.unsubscribe()
	// A browser cannot read why a handshake failed, so a refused replay is told on the stream.
	view, refused := s.subscribe(ctx, request)
	if refused != nil && !errors.Is(refused, tidemark.ErrVerifyRequired) {
		return refused
	}

	open := x.openEvents
	if x.wantsWebsocket() {
		open = x.openWebsocket
	}
	ctx, out, err := open(ctx)
	if err != nil {
		return err
	}
	s.out = out
	greeting := &wire.Greeting{
		StoreID: view.StoreID, Name: a.config.Settings.Name, ReadOnly: a.config.Store.ReadOnly(),
		HeartbeatMS: a.config.Settings.HeartbeatInterval.Milliseconds(), Prefix: &x.grant.Prefix, Clock: a.config.Follower.Clock(),
	}
	if refused == nil && request.Since != nil {
		greeting.Source = s.sub.Source
		a.config.Metrics.Replays.WithLabelValues(string(s.sub.Source)).Inc()
	}
	hello, from := wire.Message{Type: wire.TypeHello, Greeting: greeting, LastTID: &view.TID}, cmp.Or(request.Since, &view.TID)
	if s.snapshots {
		// Only a whole snapshot gives a cursor.
		from = nil
	}
	if err = s.announce(hello, from); err == nil && refused == nil && s.snapshots && request.Since == nil {
		err = s.sendSnapshot(ctx, view)
	}
	if err = cmp.Or(err, refused); err == nil {
		err = s.run(ctx)
	}
	for errors.Is(err, tidemark.ErrVerifyRequired) {
		problem := x.problem(err)
		if !s.snapshots {
			_ = s.announce(wire.Message{Type: wire.TypeReset, Reason: problem.Reason, LastTID: problem.LastTID}, problem.LastTID)
			break
		}
		s.noteReason(problem.Reason)
		err = s.startOver(ctx, view.StoreID)
	}
	out.close(err)
	return nil
}

func (s *stream) subscribe(ctx context.Context, request invalidations.Request) (view *invalidations.View, err error) {
	s.unsubscribe()
	s.values = s.x.changes(s.maxSize)
	s.sub, view, err = s.x.api.config.Follower.Subscribe(ctx, request)
	return view, err
}

func (s *stream) unsubscribe() {
	if s.sub != nil {
		s.sub.Close()
	}
}

// startOver goes on with a snapshot, unless the store is no longer the one that the hello named.
func (s *stream) startOver(ctx context.Context, storeID string) error {
	view, err := s.subscribe(ctx, invalidations.Request{Filter: s.filter})
	if err != nil {
		return err
	} else if view.StoreID != storeID {
		return errCut
	}
	if err := s.sendSnapshot(ctx, view); err != nil {
		return err
	}
	return s.run(ctx)
}

func (x *exchange) wantsWebsocket() bool {
	return strings.EqualFold(x.request.Header.Get("Upgrade"), "websocket")
}

// stream writes a subscription to a transport. Everything is sent from one
// goroutine in log order, so a bookmark cannot get ahead of an invalidation.
type stream struct {
	x      *exchange
	sub    *invalidations.Subscription
	out    transport
	filter invalidations.Filter
	// values is nil unless some are wanted, up to maxSize.
	values  *replica.Changes
	maxSize int64
	// snapshots has a snapshot sent in place of a reset.
	snapshots bool
	// asked is the sync that is yet to be answered, if any.
	asked *int64
	// brief ends the stream once it has caught up.
	brief bool
	// through is the subscription's cursor, and sentAt when something was last sent.
	through tidemark.TID
	sentAt  time.Time
}

func (s *stream) run(ctx context.Context) error {
	heartbeat := time.NewTicker(s.x.api.config.Settings.HeartbeatInterval)
	defer heartbeat.Stop()
	for due := true; ; {
		if err := s.catchUp(ctx); err != nil {
			return err
		}
		if due {
			if err := s.bookmark(s.asked); err != nil || s.brief {
				return err
			}
		}
		due, s.asked = true, nil
		select {
		case <-s.sub.Ready():
			due = false
		case <-heartbeat.C:
		case request := <-s.out.syncs():
			if _, err := s.x.api.config.Follower.Sync(); err != nil {
				return err
			}
			s.asked = request.ID
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// catchUp sends everything that the node has followed.
func (s *stream) catchUp(ctx context.Context) error {
	for ctx.Err() == nil {
		page, err := s.sub.Next(ctx, math.MaxInt)
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if err := s.invalidate(ctx, page.Invalidations); err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if s.through = page.Through; !page.More {
			return nil
		}
		// A long search for a rare prefix must not look like a dead peer.
		if time.Since(s.sentAt) > s.x.api.config.Settings.HeartbeatInterval {
			if err := s.bookmark(nil); err != nil {
				return err
			}
		}
	}
	return context.Cause(ctx)
}

func (s *stream) bookmark(id *int64) error {
	return s.say(wire.Message{Type: wire.TypeBookmark, TID: &s.through, ID: id}, &s.through)
}

// announce sends a hello or a reset. Only an EventSource is told where the stream goes
// on from, since it cannot work that out. Other clients choose their own cursor.
func (s *stream) announce(m wire.Message, from *tidemark.TID) error {
	if s.noteReason(m.Reason); !s.x.fromEventSource() {
		from = nil
	}
	return s.say(m, from)
}

// noteReason has an EventSource's ids tell from now on if the store in its URL is gone.
func (s *stream) noteReason(reason tidemark.Reason) {
	if out, ok := s.out.(*events); ok && s.x.fromEventSource() && reason == tidemark.ReasonOtherStore && s.x.query.Has("store_id") {
		out.mark = newStoreMark
	}
}

func (s *stream) say(m wire.Message, tid *tidemark.TID) error {
	encoded, err := json.Marshal(m)
	if err != nil {
		return err
	}
	s.sentAt = time.Now()
	return s.out.send(encoded, tid)
}
