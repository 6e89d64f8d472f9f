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
	if g.secret != nil && isAnonymous(r) && !slices.Contains(treeMethods, r.Method) && !strings.HasSuffix(r.Method, "LOCK") {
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

func isAnonymous(r *dav.Request) bool {
	return !dav.Has(r.Header, dav.Credentials...) && !dav.MayHideCredentials(r.Header)
}

// mayBeHalfDone reports whether a 4xx may have come halfway through a tree.
func mayBeHalfDone(r *dav.Request, status int) bool {
	return (slices.Contains(treeMethods, r.Method) || dav.IsOverridden(r.Header)) &&
		!slices.Contains([]int{http.StatusBadRequest, http.StatusNotFound, http.StatusPreconditionFailed}, status)
}

func shallow(scopes []ledger.Scope) []ledger.Scope {
	narrowed := make([]ledger.Scope, len(scopes))
	for i, s := range scopes {
		narrowed[i].ID = s.ID
	}
	return narrowed
}
