package httpapi

import (
	"net/http"
	"slices"
	"strings"

	"github.com/go-chi/chi/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/openapi"
)

// route is a row of the route table.
type route struct {
	// method may list several, separated by spaces.
	method, pattern string
	role            auth.Role
	// forOrigin marks a route that, with --origin-auth=passthrough, the origin alone admits to.
	forOrigin bool
	// params lists the query parameters it takes, separated by spaces. A * marks a repeatable one.
	params     string
	anyParams  bool
	conditions conditions
	// waits marks a route that may stay open, and counts as a subscriber instead of a request.
	waits  bool
	handle func(*exchange) error
}

func (rt route) methods() []string { return strings.Fields(rt.method) }

const (
	freshness = " min_tid known_tid consistency"
	spanned   = "prefix start end"
	paging    = " limit cursor"
	filters   = " prefix* key* space* values max_size"
)

func (a *API) routes() []route {
	return slices.Concat(a.cacheRoutes(), a.davRoutes(), a.consoleRoutes(), []route{
		{method: "GET HEAD", pattern: "/v1/objects/*", role: auth.Read, params: "before tid" + freshness, handle: a.load},
		{method: "PUT", pattern: "/v1/objects/*", role: auth.Write, params: "user description lease ttl", conditions: byETag, handle: a.put},
		{method: "DELETE", pattern: "/v1/objects/*", role: auth.Write, params: "user description", conditions: byETag, handle: a.delete},
		{method: "GET", pattern: "/v1/objects", role: auth.Read, params: spanned + " delimiter order values max_size before" + paging + freshness, handle: a.list},
		{method: "DELETE", pattern: "/v1/objects", role: auth.Write, params: spanned + " user description", conditions: byRanges, handle: a.deletePrefix},
		{method: "GET", pattern: "/v1/usage", role: auth.Read, params: spanned + " before" + freshness, handle: a.usage},
		{method: "GET", pattern: "/v1/history/*", role: auth.Read, params: "before" + paging + freshness, handle: a.history},
		{method: "POST", pattern: "/v1/load", role: auth.Read, params: freshness, handle: a.loadMany},
		{method: "GET", pattern: "/v1/status", role: auth.Read, params: freshness, handle: a.status},

		{method: "POST", pattern: "/v1/commit", role: auth.Write, conditions: byBody, handle: a.commit},
		{method: "POST", pattern: "/v1/commits", role: auth.Write, conditions: byBody, handle: a.commitEach},
		{method: "POST", pattern: "/v1/prepared", role: auth.Write, conditions: byBody, handle: a.prepare},
		{method: "POST", pattern: "/v1/prepared/{id}/commit", role: auth.Write, handle: a.finish},
		{method: "DELETE", pattern: "/v1/prepared/{id}", role: auth.Write, handle: a.abort},
		{method: "POST", pattern: "/v1/blobs", role: auth.Write, handle: a.upload},
		{method: "GET", pattern: "/v1/transactions", role: auth.Read, params: "order since before" + filters + paging + freshness, handle: a.log},
		{method: "GET", pattern: "/v1/transactions/{tid}", role: auth.Read, params: freshness, handle: a.transaction},
		{method: "POST", pattern: "/v1/transactions/{tid}/undo", role: auth.Write, handle: a.undo},
		{method: "POST", pattern: "/v1/revert", role: auth.Write, handle: a.revert},
		{method: "POST", pattern: "/v1/erase", role: auth.Admin, handle: a.erase},
		{method: "POST", pattern: "/v1/pack", role: auth.Admin, handle: a.pack},

		{method: "POST", pattern: "/v1/leases", role: auth.Write, handle: a.grantLease},
		{method: "POST", pattern: "/v1/leases/{id}/renew", role: auth.Write, handle: a.renewLease},
		{method: "POST", pattern: "/v1/renewals", role: auth.Write, handle: a.renewEach},
		{method: "GET", pattern: "/v1/leases/{id}", role: auth.Read, handle: a.showLease},
		{method: "DELETE", pattern: "/v1/leases/{id}", role: auth.Write, handle: a.revokeLease},

		{method: "GET", pattern: "/v1/invalidations", role: auth.Read, params: "since store_id limit wait" + filters, waits: true, handle: a.replay},
		{method: "GET", pattern: "/v1/invalidations/stream", role: auth.Read, params: "since store_id snapshot access_token" + filters, waits: true, handle: a.stream},
		{method: "POST", pattern: "/v1/verify", role: auth.Read, params: freshness, handle: a.verify},

		{method: "GET HEAD", pattern: "/healthz", role: auth.Anyone, anyParams: true, handle: a.health},
		{method: "GET HEAD", pattern: "/readyz", role: auth.Anyone, anyParams: true, handle: a.ready},
		{method: "GET", pattern: "/metrics", role: auth.Read, anyParams: true, handle: delegate(a.config.Metrics.Handler())},
		{method: "GET", pattern: "/openapi.json", role: auth.Anyone, anyParams: true, handle: a.specification},
	})
}

func (a *API) specification(x *exchange) error {
	x.Header()["Content-Type"] = jsonType
	_, err := x.Write(openapi.JSON())
	return err
}

// delegate serves a route with a handler that needs nothing of the exchange.
func delegate(h http.Handler) func(*exchange) error {
	return func(x *exchange) error {
		h.ServeHTTP(x, x.request)
		return nil
	}
}

func (a *API) noRoute(x *exchange) error {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodPut, http.MethodPost, http.MethodPatch, http.MethodDelete} {
		if a.router.Match(chi.NewRouteContext(), method, x.request.URL.Path) {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		return errNoRoute(x)
	}
	x.Header().Set("Allow", strings.Join(allowed, ", "))
	return tidemark.ErrMethodNotAllowed.Errorf("this route does not take %.20s: use %s", x.request.Method, strings.Join(allowed, " or "))
}

func errNoRoute(x *exchange) error {
	return tidemark.ErrNoRoute.Errorf("there is no route %.200q: /docs lists them all", x.request.URL.Path)
}
