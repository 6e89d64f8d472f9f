package httpapi

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
)

// endpoint is what every request goes through before and after its handler.
type endpoint struct {
	route
	api *API
	// repeatable holds the route's parameters.
	repeatable map[string]bool
	latency    map[string]prometheus.Observer
}

func (a *API) endpoint(rt route) *endpoint {
	if rt.role == 0 {
		panic("route " + rt.pattern + " has no role")
	}
	e := &endpoint{route: rt, api: a, repeatable: map[string]bool{}, latency: map[string]prometheus.Observer{}}
	for param := range strings.FieldsSeq(rt.params) {
		name, repeatable := strings.CutSuffix(param, "*")
		e.repeatable[name] = repeatable
	}
	for _, method := range rt.methods() {
		e.latency[method] = a.config.Metrics.Latency.WithLabelValues(method, rt.pattern)
	}
	return e
}

var (
	nosniff = []string{"nosniff"}
	// noCache keeps a cache in between from presenting an old answer as current.
	noCache    = []string{"no-cache"}
	unenforced = &auth.Grant{Role: auth.Admin}
	// upToOrigin is the grant of a caller whose credentials are the origin's to judge.
	upToOrigin = &auth.Grant{Role: auth.Write}
)

func (e *endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	began := time.Now()
	x := &exchange{ResponseWriter: w, request: r, api: e.api, id: requestID(r)}
	header := w.Header()
	header["X-Request-Id"], header["X-Content-Type-Options"], header["Cache-Control"] = []string{x.id}, nosniff, noCache
	defer func() {
		e.api.bytes.release(x.reserved)
		e.record(x, time.Since(began))
	}()
	if err := e.serve(x); err != nil {
		x.fail(err)
		x.linger()
	}
}

func (e *endpoint) serve(x *exchange) error {
	if answered, err := e.api.checkOrigin(x, e.role); answered || err != nil {
		return err
	}
	// Health checks must answer under any load.
	if e.role != auth.Anyone {
		slots, flag := &e.api.requests, "--max-requests"
		if e.waits {
			slots, flag = &e.api.streams, "--max-subscribers"
		}
		if !slots.take(1) {
			return tidemark.ErrOverloaded.Errorf("this node is at its %s of %d: try again shortly, or try another node", flag, slots.limit)
		}
		defer slots.release(1)
		if err := e.authorize(x); err != nil {
			return err
		}
	}
	if !e.anyParams {
		if err := x.parseQuery(e.repeatable); err != nil {
			return err
		}
	}
	if err := e.conditions.check(x.request); err != nil {
		return err
	}
	return e.handle(x)
}

func (e *endpoint) authorize(x *exchange) (err error) {
	x.grant = unenforced
	if e.forOrigin && e.api.config.Settings.Passthrough() {
		x.grant = upToOrigin
	} else if authenticate := e.api.config.Authenticate; authenticate != nil {
		if x.grant, err = e.identify(x.request, authenticate); err != nil {
			return err
		}
	}
	return x.grant.Require(e.role)
}

// identify lets a token in the URL, on a route that takes one, outrank the headers, which a browser may add by itself.
func (e *endpoint) identify(r *http.Request, authenticate func(*http.Request) (*auth.Grant, error)) (_ *auth.Grant, err error) {
	if _, takes := e.repeatable["access_token"]; takes {
		if query := r.URL.Query(); query.Has("access_token") {
			if r, err = auth.WithAccessToken(r, query.Get("access_token")); err != nil {
				return nil, err
			}
		}
	}
	return authenticate(r)
}

func (e *endpoint) record(x *exchange, took time.Duration) {
	if latency := e.latency[x.request.Method]; latency != nil && !e.waits {
		latency.Observe(took.Seconds())
	}
	if logger := e.api.config.Logger; logger.Enabled(context.Background(), slog.LevelDebug) {
		identity := ""
		if x.grant != nil {
			identity = x.grant.Identity
		}
		logger.Debug("request", "request_id", x.id, "method", x.request.Method, "path", x.request.URL.Path,
			"status", x.status, "took", took, "identity", identity)
	}
}

// requestID returns the caller's id for the request if it is harmless in a log, or else a new one.
func requestID(r *http.Request) string {
	id := r.Header.Get("X-Request-Id")
	if id != "" && len(id) <= 128 && !strings.ContainsFunc(id, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return id
	}
	return strconv.FormatUint(rand.Uint64(), 36)
}

// budget is a bounded resource that is refused, never queued for.
type budget struct {
	limit int64
	used  atomic.Int64
}

func (b *budget) take(n int64) bool {
	if b.used.Add(n) > b.limit {
		b.release(n)
		return false
	}
	return true
}

func (b *budget) release(n int64) { b.used.Add(-n) }
