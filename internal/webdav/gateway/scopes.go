package gateway

import (
	"context"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
)

// treeMethods change whole trees.
var treeMethods = []string{http.MethodDelete, "MOVE", "COPY"}

// scopesOf returns what a write may change.
func (g *Gateway) scopesOf(ctx context.Context, r *dav.Request, destination string, named []string) (scopes []ledger.Scope) {
	own := ledger.Scope{ID: r.ID, Deep: dav.IsOverridden(r.Header) || r.Method != http.MethodPut && r.Method != "PROPPATCH"}
	anonymous := g.secret != nil && !dav.Has(r.Header, dav.Credentials...) && !dav.MayHideCredentials(r.Header)
	if anonymous && !slices.Contains(treeMethods, r.Method) && !strings.HasSuffix(r.Method, "LOCK") {
		// Many servers answer 200 to anyone's POST, and do nothing.
		return []ledger.Scope{{ID: r.ID}}
	}
	if r.Method == "UNLOCK" || r.Method == "LOCK" && len(r.Data) == 0 {
		own.ID = g.lockRoot(ctx, r)
	}
	if r.Method != "COPY" || destination == "" || dav.IsOverridden(r.Header) {
		scopes = append(scopes, own)
	}
	if destination != "" {
		scopes = append(scopes, ledger.Scope{ID: destination, Deep: true})
	}
	// The hrefs in a property's value are not what a PROPPATCH changes.
	if r.Method == "PROPPATCH" {
		return scopes
	}
	slices.Sort(named)
	if named = slices.Compact(named); len(named) > 16 {
		named = []string{"/"}
	}
	for _, id := range named {
		scopes = append(scopes, ledger.Scope{ID: id, Deep: true})
	}
	return scopes
}

// lockRoot returns the highest resource whose lock may be the one that a request is about.
func (g *Gateway) lockRoot(ctx context.Context, r *dav.Request) string {
	header := dav.Without(r.Header, "Lock-Token", "Timeout", "Cache-Control", "Pragma")
	id := ledger.Scope{ID: r.ID}.Fit().ID
	for ; id != "/"; id = path.Dir(id) {
		parent, err := g.Resource(ctx, dav.Target{ID: path.Dir(id)}, header, false)
		if err == nil && !isFailure(parent.Status) && (parent.Listing == nil || !parent.Listing.locked) {
			break
		}
	}
	return id
}

// narrow returns the scopes of a write that was refused with a 4xx. Only a method that works on a tree can be refused halfway through one.
func narrow(scopes []ledger.Scope, r *dav.Request, status int) []ledger.Scope {
	if slices.Contains(treeMethods, r.Method) && status != http.StatusPreconditionFailed || dav.IsOverridden(r.Header) {
		return scopes
	}
	narrowed := make([]ledger.Scope, len(scopes))
	for i, s := range scopes {
		narrowed[i].ID = s.ID
	}
	return narrowed
}
