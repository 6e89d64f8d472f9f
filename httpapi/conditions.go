package httpapi

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
)

// conditions says which conditional headers a route's handler honours. Unless the method is
// GET or HEAD the others are refused, since a write that ignored one would overwrite.
type conditions struct {
	honoured []string
	// all leaves every one to the handler.
	all bool
	// instead names the route's own way of making a request conditional.
	instead string
}

var (
	byETag       = conditions{honoured: []string{"If-Match", "If-None-Match"}, instead: "If-Match with the tid"}
	byBody       = conditions{instead: `"if_tid" or "reads" in the body`}
	byRanges     = conditions{instead: `POST /v1/commit with "ranges"`}
	byBase       = conditions{instead: "the parameter base_tid"}
	anyCondition = conditions{all: true}
)

// onlyForGet are no conditions on any other method: RFC 9110 has them ignored there, and some clients send them always.
var onlyForGet = []string{"If-Modified-Since", "If-Range"}

func (c *conditions) check(r *http.Request) error {
	if r.Method == http.MethodGet || r.Method == http.MethodHead || c.all {
		return nil
	}
	for name := range r.Header {
		if name != "If" && !strings.HasPrefix(name, "If-") || slices.Contains(c.honoured, name) || slices.Contains(onlyForGet, name) {
			continue
		}
		if c.instead == "" {
			return tidemark.ErrInvalidRequest.Errorf("%.60s: this route cannot be made conditional, so nothing was done", name)
		}
		return tidemark.ErrInvalidRequest.Errorf("%.60s: this route does not take that header, so nothing was done: use %s", name, c.instead)
	}
	return nil
}
