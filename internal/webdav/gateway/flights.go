package gateway

import (
	"maps"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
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
	// answered tells that whatever delay remains is not the origin's silence.
	answered atomic.Bool

	// announce closes ready, after which the fields below may be read and are not written.
	announce func()
	ready    chan struct{}
	status   int
	err      error
	answer   *answer
	// header is the answer's with what is for the leader alone, as is a response that nobody else may be given.
	header   http.Header
	response *dav.Response

	users int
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
		f.users++
		return f, false
	}
	f = &flight{read: r, began: time.Now(), ready: make(chan struct{}), users: 2}
	f.announce = sync.OnceFunc(func() { close(f.ready) })
	g.flights[key] = f
	g.workers.Go(func() {
		defer g.leave(f)
		r.fetch(f)
		g.mu.Lock()
		defer g.mu.Unlock()
		if f.announce(); g.flights[key] == f {
			delete(g.flights, key)
		}
	})
	return f, true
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

func (g *Gateway) leave(f *flight) {
	g.mu.Lock()
	f.users--
	last := f.users == 0
	g.mu.Unlock()
	switch {
	case !last:
	case f.response != nil:
		_ = f.response.Body.Close()
	case f.answer != nil && f.answer.download != nil:
		f.answer.download.spool.Close()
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

// Reset does so for every fetch.
func (g *Gateway) Reset(uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	clear(g.flights)
	for i := range g.assembled.changed {
		g.assembled.changed[i].Store(0)
	}
}
