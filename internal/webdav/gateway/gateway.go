// Package gateway is a caching proxy for a WebDAV origin. It fills the resource caches
// as reads pass through it, and empties them as writes do.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

// Config is what a gateway works with.
type Config struct {
	Settings *settings.Node
	Store    *pg.Store
	Follower *invalidations.Follower
	Cache    *resourcecache.Cache
	Ledger   *ledger.Ledger
	Logger   *slog.Logger
}

// Gateway is one node's read-through.
type Gateway struct {
	Config
	Origin *dav.Origin
	Disk   *dav.Disk

	secret    []byte
	doubts    *ledger.Doubts
	notes     notes
	assembled assembled
	// unreachableAt is when a connection last failed, in Unix nanoseconds, or zero if the origin has answered since.
	unreachableAt atomic.Int64
	// overdue counts the writes whose callers have been told of a timeout.
	overdue atomic.Int64

	// stuck counts the commits that are taking far too long.
	stuck atomic.Int64
	// resetAt is when the log last broke off, in Unix nanoseconds. What was lost with it may have invalidated any older record.
	resetAt atomic.Int64
	// lastFence is the tid of the last invalidation of a prefix of ids, which may come from a node that keeps no records.
	lastFence atomic.Int64

	mu      sync.Mutex // guards the fields below
	flights map[flightKey]*flight
	// unread are the flights that keep the origin busy with nobody waiting.
	unread map[*flight]bool

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
}

// New returns a gateway, which must be closed. ctx governs starting only.
func New(ctx context.Context, config Config) (*Gateway, error) {
	node := config.Settings
	origin, err := dav.NewOrigin(node.Gateway)
	if err != nil {
		return nil, err
	}
	g := &Gateway{Config: config, Origin: origin, flights: map[flightKey]*flight{}, unread: map[*flight]bool{}}
	g.Disk = &dav.Disk{Limit: max(4*min(int64(node.MaxValueSize), 1<<60), 1<<30)}
	if node.Passthrough() {
		secret, err := g.Store.Secret(ctx)
		if err != nil {
			return nil, fmt.Errorf("read the store's secret: %w", err)
		}
		g.secret = []byte(secret + node.OriginSecret)
	}
	g.doubts = g.Ledger.Doubts()
	if err := g.doubts.Tend(ctx); err != nil {
		return nil, err
	}
	g.notes, g.assembled = newNotes(), newAssembled(int64(node.CacheMemory)/8)
	g.life, g.end = context.WithCancel(context.Background())
	g.Follower.Observe(g)
	g.workers.Go(g.tend)
	return g, nil
}

func (g *Gateway) tend() {
	for tick := time.Tick(200 * time.Millisecond); ; {
		select {
		case <-g.life.Done():
			return
		case <-tick:
			if err := g.doubts.Tend(g.life); err != nil {
				g.Logger.Debug("writes in doubt could not be settled yet", "error", err)
			}
		}
	}
}

// Close ends the requests under way.
func (g *Gateway) Close() {
	g.end()
	g.workers.Wait()
	g.Origin.Close()
	g.notes.StopAllGoroutines()
	g.assembled.StopAllGoroutines()
}

func (g *Gateway) realm(r *dav.Request) ledger.Realm {
	if g.secret == nil {
		return ""
	}
	return ledger.RealmOf(g.secret, r.Header)
}

// ask sends a request to the origin, and learns from the outcome what holds beyond the one resource.
func (g *Gateway) ask(ctx context.Context, r *dav.Request) (*dav.Response, error) {
	response, err := g.Origin.Do(ctx, r)
	switch {
	case errors.Is(err, dav.ErrUnreachable) && ctx.Err() == nil:
		g.unreachableAt.Store(time.Now().UnixNano())
	case err == nil:
		if g.unreachableAt.Store(0); response.StatusCode == http.StatusUnauthorized {
			g.withdraw(g.realm(r))
		}
	}
	return response, err
}

// Pass has the origin answer a request that changes nothing, and keeps none of the answer.
func (g *Gateway) Pass(ctx context.Context, r *dav.Request) (*Reply, error) {
	return g.pass(ctx, r, Bypass)
}

func (g *Gateway) pass(ctx context.Context, r *dav.Request, source Source) (*Reply, error) {
	if dav.WishesOf(r.Header).OnlyIfCached {
		return notCached(), nil
	}
	sent := *r
	sent.Transfer = r.Method == http.MethodGet || r.Stream != nil
	response, err := g.ask(ctx, &sent)
	if err != nil {
		return &Reply{Source: source}, err
	}
	reply := relay(response, source)
	if !sent.Transfer {
		// A long reply goes at its reader's pace.
		reply.Stream = io.MultiReader(io.LimitReader(response.Body, 64<<10), vacating{response})
	}
	return reply, nil
}

type vacating struct{ *dav.Response }

func (v vacating) Read(p []byte) (int, error) {
	v.Vacate()
	return v.Body.Read(p)
}
