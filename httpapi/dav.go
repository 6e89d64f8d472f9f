package httpapi

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/go-chi/chi/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/gateway"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// These are the methods of HTTP and WebDAV itself, whose effect is known from their path and headers.
const (
	davReads  = "GET HEAD OPTIONS PROPFIND"
	davWrites = "PUT POST PATCH DELETE PROPPATCH MKCOL COPY MOVE LOCK UNLOCK"
)

var davMethods = strings.Fields(davReads + " " + davWrites)

func init() {
	for _, method := range davMethods {
		chi.RegisterMethod(method)
	}
}

func isDAVPath(path string) bool { return path == dav.Mount || strings.HasPrefix(path, dav.Mount+"/") }

// davRouteMethod returns the method whose route takes a request: there is no end to those of WebDAV's extensions.
func davRouteMethod(r *http.Request) string {
	switch {
	case slices.Contains(davMethods, r.Method) && !dav.IsOverridden(r.Header):
		return r.Method
	case dav.IsSafe(r.Method, r.Header):
		return http.MethodOptions
	}
	return http.MethodPost
}

func (a *API) davRoutes() []route {
	routes := []route{{method: "GET", pattern: "/v1/resources/*", role: auth.Read, forOrigin: true, handle: a.resource}}
	for _, pattern := range []string{dav.Mount, dav.Mount + "/*"} {
		routes = append(routes,
			route{method: davReads, pattern: pattern, role: auth.Read, forOrigin: true, anyParams: true, conditions: anyCondition, handle: a.dav},
			route{method: davWrites, pattern: pattern, role: auth.Write, forOrigin: true, anyParams: true, conditions: anyCondition, handle: a.dav})
	}
	return routes
}

var errNoOrigin = tidemark.ErrNoRoute.Errorf("this node fronts no WebDAV server: start it with --origin")

func (a *API) dav(x *exchange) error {
	g := a.config.Gateway
	if g == nil {
		return errNoOrigin
	}
	x.cacheStatus(gateway.Bypass)
	r, err := x.forwarded()
	if err != nil {
		return err
	}
	var reply *gateway.Reply
	switch {
	case !dav.IsSafe(r.Method, r.Header):
		reply, err = g.Write(x.context(), &r.Request, r.destination, r.named, x.grant.Identity)
	case r.Method == http.MethodGet || r.Method == http.MethodHead:
		reply, err = g.Get(x.context(), &r.Request)
	case r.Method == "PROPFIND":
		reply, err = g.Propfind(x.context(), &r.Request)
	default:
		reply, err = g.Pass(x.context(), &r.Request)
	}
	defer reply.Close()
	if x.cacheStatus(reply.Source); r.upload != nil {
		err = r.upload.end(err)
	}
	if err != nil {
		return err
	}
	return x.sendReply(reply)
}

// allowResources lets a prefix that ends in a slash cover the collection it names.
func (x *exchange) allowResources(ids ...string) error {
	for _, id := range ids {
		if !x.grant.Covers(tidemark.Key(dav.Child(id, ""))) {
			return x.grant.Outside()
		}
	}
	return nil
}

func (x *exchange) davPrefix() dav.Prefix {
	prefix, _ := x.publicPrefix()
	return dav.Prefix(prefix)
}

func (x *exchange) cacheStatus(source gateway.Source) {
	x.Header()["Cache-Status"] = []string{string(source)}
}

func (a *API) resource(x *exchange) error {
	g := a.config.Gateway
	if g == nil {
		return errNoOrigin
	}
	x.cacheStatus(gateway.Bypass)
	target, err := dav.TargetOf(x.request.PathValue("*"))
	if err == nil {
		err = x.allowResources(target.ID)
	}
	if err != nil {
		return err
	}
	answer, err := g.Resource(x.context(), dav.Target{ID: target.ID}, x.headerForOrigin(), true)
	if x.cacheStatus(answer.Source); err != nil {
		return err
	}
	if answer.Age != "" {
		x.Header().Set("Age", answer.Age)
	}
	if answer.Listing == nil {
		return x.originRefusal(answer)
	}
	members := answer.Listing.Members
	found := wire.Resource{Properties: maps.Collect(members[0].All), Children: []string{}}
	for _, child := range members[1:] {
		if name := child.Name(); name != "" {
			found.Children = append(found.Children, name)
		}
	}
	slices.Sort(found.Children)
	return reply(x, http.StatusOK, found)
}

// originRefusal puts an answer of the origin that is no listing into this API's terms.
func (x *exchange) originRefusal(answer *gateway.Reply) error {
	for _, name := range [...]string{"Www-Authenticate", "Retry-After"} {
		if values := answer.Header[name]; values != nil {
			x.Header()[name] = values
		}
	}
	switch answer.Status {
	case http.StatusNotFound, http.StatusGone:
		return tidemark.ErrNotFound.Errorf("the origin has no such resource")
	case http.StatusBadRequest:
		return tidemark.ErrInvalidRequest.Errorf("the origin refuses this path")
	case http.StatusUnauthorized:
		return tidemark.ErrUnauthorized.Errorf("the origin refuses the request's credentials: send those of one of its own users")
	case http.StatusForbidden:
		return tidemark.ErrForbidden.Errorf("the origin forbids this")
	case http.StatusTooManyRequests:
		return tidemark.ErrOverloaded.Errorf("the origin answered 429: try again later")
	}
	if location := answer.Header["Location"]; location != nil {
		moved := http.Header{"Location": location}
		x.api.config.Gateway.Origin.PublicReferences(x.davPrefix(), moved)
		return tidemark.ErrBadOrigin.Errorf("the origin answered %d, and points to %.200q", answer.Status, moved.Get("Location"))
	}
	return tidemark.ErrBadOrigin.Errorf("the origin answered %d", answer.Status)
}
