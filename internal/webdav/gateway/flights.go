package gateway

import (
	"context"
	"maps"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/pg"
)

type flightKey struct {
	id, variant string
	deep, body  bool
}

// flight is one request to the origin, shared by all who need its answer, and owned by none of them.
type flight struct {
	// ready is closed when the fields below may be read.
	ready   chan struct{}
	members []Member
	body    Body
	err     error
	// rest is what remains to be done once the answer is ready, and close frees the flight.
	rest, close func()

	users int
}

// join waits for the flight of a key, starting it if there is none. leave must be called after a success.
func (g *Gateway) join(ctx context.Context, key flightKey, begin func(*flight)) (f *flight, leave func(), err error) {
	leave = func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if f.users--; f.users == 0 {
			f.close()
		}
	}
	g.mu.Lock()
	if f = g.flights[key]; f == nil {
		f = &flight{ready: make(chan struct{}), rest: func() {}, close: func() {}, users: 1}
		g.flights[key] = f
		g.workers.Go(func() {
			defer leave()
			begin(f)
			close(f.ready)
			f.rest()
			g.abandon(func(_ flightKey, other *flight) bool { return other == f })
		})
	}
	f.users++
	g.mu.Unlock()
	select {
	case <-f.ready:
		return f, leave, nil
	case <-ctx.Done():
		leave()
		return f, leave, ctx.Err()
	}
}

// abandon lets no one else join some flights.
func (g *Gateway) abandon(which func(flightKey, *flight) bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	maps.DeleteFunc(g.flights, which)
}

// Invalidate keeps readers from joining a fetch that began before an invalidation of its resource.
func (g *Gateway) Invalidate(transactions []tidemark.Transaction) {
	for _, t := range transactions {
		for _, c := range t.Changes {
			if c.Deleted && c.Space != tidemark.Objects {
				g.abandon(func(key flightKey, _ *flight) bool {
					return key.id == string(c.Key) || c.Space == pg.Fences && strings.HasPrefix(key.id, string(c.Key)) ||
						key.deep && strings.HasPrefix(string(c.Key), key.id)
				})
			}
		}
	}
}

// Reset does so for every fetch.
func (g *Gateway) Reset(uint64) { g.abandon(func(flightKey, *flight) bool { return true }) }
