package gateway

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	// A write renews its marks at each beat. Those of an upload, which may rightly take hours, or of a stranger fall due only if it misses some.
	beat, missedBeats = 2 * time.Second, 5 * time.Second
	// leastDoubt is the least time for which a write is taken to go on once its connection is lost.
	leastDoubt = 10 * time.Second
	// longestWait is how long the origin's answer to a write is awaited after the caller has been told of a timeout.
	longestWait = 15 * time.Minute
	maxOverdue  = 256
	// maxHeldReply is how much of a write's reply is read before the write counts as done.
	maxHeldReply = 16 << 20
)

// write is a request that may change the origin, from its marks to its invalidation.
type write struct {
	*Gateway
	request    *dav.Request
	identity   string
	scopes     []ledger.Scope
	byStranger bool
	// base is the node's as_of before the write was sent.
	base tidemark.TID
	// marks are those that may be in the database. inEffect tells that they are, and have fallen due.
	marks    []tidemark.Key
	inEffect bool
}

type outcome struct {
	response *dav.Response
	err      error
}

// Write sends a request that may change the origin. It answers once no node will serve the old state as
// fresh, whatever the outcome, since even a failure may have changed something. destination is the id in that
// header, if any, and named are those in the body. Once it is sent, the write runs to its end even if the caller leaves.
func (g *Gateway) Write(ctx context.Context, r *dav.Request, destination string, named []string, identity string) (*Reply, error) {
	refusal := &Reply{Source: Forward}
	// Other nodes might go on serving what the write changed.
	if err := g.Store.Writable(); err != nil {
		return refusal, err
	}
	w := &write{Gateway: g, request: r, identity: identity, scopes: g.scopesOf(ctx, r, destination, named)}
	w.byStranger = g.isStranger(ctx, r)
	if err := w.mark(w.grace(), g.doubtTime()); errors.Is(err, tidemark.ErrOutcomeUnknown) {
		return refusal, tidemark.ErrUnavailable.Errorf("the database failed, so the origin was not sent the write: try again shortly")
	} else if err != nil {
		return refusal, err
	}
	w.base = g.Follower.View().TID
	told := make(chan outcome, 1)
	g.workers.Go(func() { w.run(ctx, told) })
	o := <-told
	if o.err != nil {
		return refusal, o.err
	}
	return relay(o.response, Forward), nil
}

func (g *Gateway) doubtTime() time.Duration { return max(g.Settings.OriginTimeout, leastDoubt) }

func (w *write) grace() time.Duration {
	if w.request.Stream != nil || w.byStranger {
		return missedBeats
	}
	return 0
}

// mark replaces the write's marks by some that fall due after a grace, and last for a time beyond that.
func (w *write) mark(grace, doubt time.Duration) error {
	// A mark with no grace is due on every node, whatever its clock says.
	var due time.Time
	if grace > 0 {
		due = time.Now().Add(grace)
	}
	next := ledger.Marks(w.scopes, due, time.Now().Add(grace+doubt))
	_, err := w.Store.Commit(context.WithoutCancel(w.life), pg.Commit{Identity: w.identity, Writes: ledger.Replace(w.marks, next)})
	if err == nil {
		w.marks, w.inEffect = next, grace == 0
	} else if errors.Is(err, tidemark.ErrOutcomeUnknown) {
		w.marks = append(w.marks, next...)
	}
	return err
}

func (w *write) forget(finally []pg.Write) error {
	return w.Ledger.Forget(context.WithoutCancel(w.life), ledger.Forgetting{Scopes: w.scopes, Identity: w.identity, Announce: w.secret == nil, Finally: finally})
}

// doubt invalidates what the write touches, and keeps it from being cached for a time.
func (w *write) doubt(duration time.Duration) {
	if w.mark(0, duration) != nil || w.forget(nil) != nil {
		w.doubts.Assume(ledger.Marks(w.scopes, time.Time{}, time.Now().Add(duration)))
	}
}

// run tells the caller one outcome. That may be a timeout, after which it goes on waiting for the real one.
func (w *write) run(caller context.Context, told chan<- outcome) {
	done, late := make(chan outcome, 1), make(chan struct{})
	running, over := context.WithCancel(context.Background())
	defer over()
	r := *w.request
	r.Transfer, r.Caller = r.Stream != nil, caller
	r.Overdue = func() time.Duration {
		if w.overdue.Add(1) > maxOverdue {
			w.overdue.Add(-1)
			return 0
		}
		close(late)
		context.AfterFunc(running, func() { w.overdue.Add(-1) })
		return longestWait
	}
	w.workers.Go(func() { done <- w.exchange(&r) })
	beats, grace := time.Tick(beat), w.grace()
	for {
		select {
		case <-beats:
			// After a failure the marks that stand fall due, and are settled by whichever node can.
			_ = w.mark(grace, w.doubtTime())
		case <-late:
			w.doubt(w.doubtTime())
			told <- outcome{err: errOverdue}
			late, told, grace = nil, nil, 0
		case o := <-done:
			if err := w.settle(o); err != nil || told == nil {
				if o.err == nil {
					_ = o.response.Body.Close()
				}
				o.err = err
			}
			if told != nil {
				told <- o
			}
			return
		}
	}
}

var errOverdue = tidemark.ErrBadOrigin.Errorf("the origin has had the write, and does not answer within --origin-timeout: it may yet carry it out")

// exchange reads the reply too, since an origin may begin it while it is still at work.
func (w *write) exchange(r *dav.Request) outcome {
	response, err := w.ask(w.life, r)
	if err != nil {
		return outcome{err: err}
	}
	start, err := io.ReadAll(io.LimitReader(response.Body, maxHeldReply))
	if err != nil {
		_ = response.Body.Close()
		return outcome{err: err}
	}
	response.Body = withStart(start, response.Body)
	response.Vacate()
	return outcome{response: response}
}

// settle does what an outcome calls for. It fails if a node may still serve the old state as fresh.
func (w *write) settle(o outcome) error {
	status := 0
	if o.err == nil {
		status = o.response.StatusCode
	}
	switch {
	case dav.HadNoEffect(o.err) || status == http.StatusUnauthorized || status == http.StatusProxyAuthRequired || status == http.StatusTooManyRequests,
		w.byStranger && (status/100 == 4 || status == http.StatusNotImplemented) && (isAnonymous(w.request) || !mayBeHalfDone(w.request, status)):
		w.commit(pg.Commit{Identity: w.identity, Writes: ledger.Replace(w.marks, nil)})
		return nil
	case errors.Is(o.err, dav.ErrIncomplete):
		// The origin has only to notice, and to keep or discard the part that it got.
		w.scopes = shallow(w.scopes)
		w.doubt(beat)
		return o.err
	case o.err != nil || status == http.StatusAccepted || status == http.StatusBadGateway || status == http.StatusGatewayTimeout:
		w.doubt(w.doubtTime())
		return o.err
	}
	if status/100 == 4 && !mayBeHalfDone(w.request, status) {
		w.scopes = shallow(w.scopes)
	} else if status/100 == 2 && w.byStranger && !isAnonymous(w.request) {
		defer w.accept(w.realm(w.request), time.Now(), w.base)
	}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if named, ok := w.Origin.Named(w.request.Target, o.response.Header.Get(name)); ok && o.response.Header[name] != nil && status < http.StatusBadRequest {
			w.scopes = append(w.scopes, ledger.Scope{ID: named.ID})
		}
	}
	err := w.forget(ledger.Replace(w.marks, nil))
	if err == nil {
		return nil
	}
	if w.doubts.Assume(ledger.Marks(w.scopes, time.Time{}, time.Now())); w.inEffect {
		return nil
	}
	return tidemark.ErrOutcomeUnknown.Errorf("the origin answered %d to the write, but other nodes may show the old state for some seconds after the database is back: %v", status, err)
}
