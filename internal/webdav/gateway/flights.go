package gateway

import (
	"context"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/pg"
)

type flightKey struct {
	record  tidemark.Key
	variant string
	// held is the record that the fetch may revalidate.
	held              tidemark.TID
	unproven, inDoubt bool
}

// flight is one request to the origin, shared by all who need its answer, and owned by none of them.
// It is made with the headers of the first of them, who leads it.
type flight struct {
	*read
	// began is before the request, so that an entry is never younger than what it describes.
	began time.Time
	// ctx governs the flight's requests to the origin, and not its work on the caches.
	ctx    context.Context
	cancel context.CancelFunc
	// answered tells that whatever delay remains is not the origin's silence.
	answered atomic.Bool
	// chores are for the caches, once the origin has had its say.
	chores []func()

	// announce closes ready, after which the fields below may be read and are not written.
	announce func()
	ready    chan struct{}
	status   int
	err      error
	answer   *answer
	// header is the answer's with what is for the leader alone, as is a response that nobody else may be given.
	header   http.Header
	response *dav.Response

	// These are guarded by Gateway.mu. A flight has landed when the origin is done with, and is over when its chores are.
	readers      int
	landed, over bool
}

func (f *flight) failure() error {
	if f.answer != nil && f.answer.download != nil {
		return f.answer.download.failure()
	}
	return f.err
}

// join returns the flight for a read, starting it if there is none that is young enough. leave must be called.
func (g *Gateway) join(r *read, wishes dav.Wishes) (f *flight, leads bool) {
	key := flightKey{record: r.key, variant: r.variant, unproven: r.unproven, inDoubt: r.inDoubt}
	if r.held != nil {
		key.held = r.held.TID
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if f = g.flights[key]; f != nil && g.isJoinable(f, wishes) {
		f.readers++
		delete(g.unread, f)
		return f, false
	}
	f = &flight{read: r, began: time.Now(), ready: make(chan struct{}), readers: 1}
	f.announce = sync.OnceFunc(func() { close(f.ready) })
	f.ctx, f.cancel = context.WithCancel(g.life)
	g.flights[key] = f
	g.workers.Go(func() { g.fly(f) })
	return f, true
}

// fly has the readers wait for the caches to be filled, so that their next read is a hit, but not for long.
func (g *Gateway) fly(f *flight) {
	f.fetch(f)
	g.mu.Lock()
	f.landed = true
	delete(g.unread, f)
	g.mu.Unlock()
	impatient := time.AfterFunc(g.storeWait(), f.release)
	for _, chore := range f.chores {
		chore()
	}
	impatient.Stop()
	g.mu.Lock()
	defer g.mu.Unlock()
	f.release()
	f.over = true
	g.ground(f)
	f.closeIfUnused()
}

// release gives the readers all of the answer.
func (f *flight) release() {
	if f.answer != nil && f.answer.download != nil {
		f.answer.download.spool.End(io.EOF)
	}
	f.announce()
}

// ground lets no one else join a flight.
func (g *Gateway) ground(f *flight) {
	maps.DeleteFunc(g.flights, func(_ flightKey, other *flight) bool { return other == f })
}

func (g *Gateway) isJoinable(f *flight, wishes dav.Wishes) bool {
	select {
	case <-f.ready:
		// A download may last longer than its answer stays fresh.
		return f.answer != nil && !f.inDoubt && f.failure() == nil && wishes.Accepts(f.answer.age(time.Now()), g.lifetime(f.answer))
	default:
		return !wishes.Particular()
	}
}

// leave reports whether the flight was cancelled for want of readers. A few go on without any, to fill
// the caches for the next. More could take all the places at the origin, and so could many for one resource.
func (g *Gateway) leave(f *flight) (cancelled bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f.readers--; f.readers > 0 || f.landed {
		f.closeIfUnused()
		return false
	}
	cancel := func(f *flight) {
		f.cancel()
		g.ground(f)
		delete(g.unread, f)
	}
	room := max(g.Settings.OriginMaxRequests/4, 1)
	if f.Kind == ledger.Body && f.answered.Load() {
		room = g.Settings.OriginMaxRequests / 4
	}
	for other := range g.unread {
		if other.key == f.key && !slices.Contains(slices.Collect(maps.Values(g.flights)), other) {
			cancel(other)
		} else if other.key == f.key {
			// The older is nearer its end.
			room = 0
		} else if (other.Kind == ledger.Body) == (f.Kind == ledger.Body) {
			room--
		}
	}
	if g.unread[f] = true; room <= 0 {
		cancel(f)
	}
	return room <= 0
}

func (f *flight) closeIfUnused() {
	if f.readers > 0 || !f.over {
		return
	}
	if f.cancel(); f.response != nil {
		_ = f.response.Body.Close()
	} else if f.answer != nil && f.answer.download != nil {
		f.answer.download.close()
	}
}

// Invalidate keeps readers from joining a fetch that began before an invalidation of its resource,
// and from listings that were assembled before a change.
func (g *Gateway) Invalidate(transactions []tidemark.Transaction) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, t := range transactions {
		for _, c := range t.Changes {
			if c.Space == tidemark.Properties || c.Space == tidemark.Children {
				g.assembled.note(c.Key, t.TID)
			}
			if c.Space == pg.Fences && !resource.IsReserved(c.Key) {
				g.lastFence.Store(int64(t.TID))
			}
			if c.Deleted && c.Space != tidemark.Objects {
				maps.DeleteFunc(g.flights, func(_ flightKey, f *flight) bool { return f.isVoidedBy(c) })
			}
		}
	}
}

func (f *flight) isVoidedBy(c tidemark.Change) bool {
	entry, key := string(f.Realm.Entry(f.ID)), string(c.Key)
	if c.Space == pg.Fences {
		return strings.HasPrefix(string(f.key), key) || strings.HasPrefix(entry, key)
	}
	return key == entry || f.Kind == ledger.Listing && strings.HasPrefix(key, dav.Child(entry, ""))
}

// Reset does so for every fetch and listing.
func (g *Gateway) Reset(uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	clear(g.flights)
	g.resetAt.Store(time.Now().UnixNano())
	g.lastFence.Store(0)
	for i := range g.assembled.changed {
		g.assembled.changed[i].Store(0)
	}
}
