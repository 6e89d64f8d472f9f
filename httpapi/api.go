// Package httpapi is Tidemark's HTTP: it decodes a request, calls one thing, and
// encodes the answer. It holds no SQL and no rules.
//
// It is a part of the server. Programs that use a store want package client.
package httpapi

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/metrics"
	"github.com/tidemark-db/tidemark/internal/objects"
	"github.com/tidemark-db/tidemark/internal/replica"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/webdav/gateway"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

// Config is what an API serves, and how.
type Config struct {
	Settings  *settings.Node
	Version   string
	Store     *pg.Store
	Follower  *invalidations.Follower
	Objects   *objects.Reader
	Replica   *replica.Source
	Resources *resourcecache.Cache
	Ledger    *ledger.Ledger
	// Gateway is nil when there is no origin.
	Gateway *gateway.Gateway
	// Authenticate is nil when access control is off.
	Authenticate func(*http.Request) (*auth.Grant, error)
	Metrics      *metrics.Metrics
	Logger       *slog.Logger
}

// API is the handler of a node.
type API struct {
	config Config
	limits settings.Limits
	router *chi.Mux

	requests, streams, bytes budget

	// serving ends when the node begins to drain.
	serving context.Context
	drain   context.CancelFunc
}

// New returns the handler for a node's routes.
func New(config Config) *API {
	a := &API{config: config, limits: config.Settings.Limits, router: chi.NewMux()}
	a.serving, a.drain = context.WithCancel(context.Background())
	a.requests.limit, a.streams.limit = int64(a.limits.MaxRequests), int64(a.limits.MaxSubscribers)
	a.bytes.limit = int64(max(a.limits.MaxInflightBytes, 2*a.limits.MaxRequestSize))

	a.router.Use(routeByDecodedPath)
	for _, rt := range a.routes() {
		for _, method := range rt.methods() {
			a.router.Method(method, rt.pattern, a.endpoint(rt))
		}
	}
	// Unknown routes need credentials too, and CORS preflights are answered on the way to this refusal.
	refuse := a.endpoint(route{pattern: "unmatched", role: auth.Read, anyParams: true, conditions: anyCondition, handle: a.noRoute}).ServeHTTP
	a.router.NotFound(refuse)
	a.router.MethodNotAllowed(refuse)
	return a
}

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	keepTrailers(r)
	a.router.ServeHTTP(w, r)
}

// routeByDecodedPath has chi match the path as decoded once. Left alone, it would
// hand over the encoded path for some requests and the decoded one for others.
func routeByDecodedPath(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		routing := chi.RouteContext(r.Context())
		if routing.RoutePath = r.URL.Path; isDAVPath(r.URL.Path) {
			routing.RouteMethod = davRouteMethod(r)
		}
		next.ServeHTTP(w, r)
	})
}

// Drain makes the node unready, answers its long-polls and ends its streams. It
// returns when they are over, or after a timeout.
func (a *API) Drain(timeout time.Duration) {
	a.drain()
	for deadline := time.Now().Add(timeout); a.streams.used.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
}

var errDraining = tidemark.ErrUnavailable.Errorf("this node is shutting down: try another")

func (a *API) drainErr() error {
	if a.serving.Err() != nil {
		return errDraining
	}
	return nil
}
