package httpapi

import (
	"bytes"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
)

// forwarded is a caller's request as the origin is to get it.
type forwarded struct {
	dav.Request
	// destination is the id in that header, and named are those in the body.
	destination string
	named       []string
	upload      *upload
}

// forwarded refuses a request that names anything outside the caller's prefix. Its upload, if any, must be ended.
func (x *exchange) forwarded() (*forwarded, error) {
	origin, given, method := x.api.config.Gateway.Origin, x.request.Header, x.request.Method
	// The first two would show the caller the node's credentials.
	if slices.Contains([]string{http.MethodTrace, "TRACK", http.MethodConnect}, strings.ToUpper(method)) {
		return nil, tidemark.ErrMethodNotAllowed.Errorf("%s is not passed on to the origin", method)
	}
	target, err := dav.Locate("", x.request.URL)
	if err != nil {
		return nil, err
	}
	r := &forwarded{Request: dav.Request{Method: method, Target: target, Header: x.headerForOrigin()}}
	ids := []string{target.ID}
	if given["If"] != nil {
		rewritten, named, err := origin.RewriteIf(x.davPrefix(), strings.Join(given["If"], " "))
		if err != nil {
			return nil, locate("If", err)
		}
		r.Header["If"], ids = []string{rewritten}, append(ids, named...)
	}
	if given["Destination"] != nil {
		id, address, err := origin.Private(x.davPrefix(), given.Get("Destination"))
		if err != nil {
			return nil, locate("Destination", err)
		}
		r.Header["Destination"], r.destination, ids = []string{address.String()}, id, append(ids, id)
	}
	if err := x.allowResources(ids...); err != nil {
		return nil, err
	}
	if method != http.MethodGet && method != http.MethodHead {
		// The hrefs in the reply are yet to be rewritten.
		r.Header["Accept-Encoding"] = []string{"identity"}
	}
	switch {
	case (method == http.MethodPut || method == http.MethodPost || method == http.MethodPatch) && !dav.IsOverridden(given):
		err = x.forwardContent(r)
	case x.request.ContentLength == 0 && method != "PROPFIND":
	case dav.IsOverridden(given) && x.grant.Prefix == "":
		err = x.forwardContent(r)
	default:
		err = x.forwardDocument(r)
	}
	return r, err
}

func (x *exchange) headerForOrigin() http.Header {
	header := x.api.config.Gateway.Origin.ToOrigin(x.request.Header)
	if header["Authorization"] != nil && auth.HasToken(x.request) {
		// A token of this store is no business of the origin's.
		header.Del("Authorization")
	}
	// An origin that slows down guessers must be able to tell them from the node's other callers.
	if caller, _, err := net.SplitHostPort(x.request.RemoteAddr); err == nil {
		header["X-Forwarded-For"] = []string{strings.Join(append(header["X-Forwarded-For"], caller), ", ")}
	}
	return header
}

// isExtension reports whether a request may read or change resources that only its body names.
func (x *exchange) isExtension() bool {
	return !slices.Contains(davMethods, x.request.Method) || dav.IsOverridden(x.request.Header)
}

// forwardDocument gives the request a body that is about resources, with its hrefs as the origin knows them.
func (x *exchange) forwardDocument(r *forwarded) error {
	limit, flag := x.api.limits.MaxRequestSize, "--max-request-size"
	if r.Method == "PROPFIND" {
		limit, flag = maxDavBody, "the limit for PROPFIND"
	}
	b, err := x.body(limit, flag)
	if err != nil {
		return err
	}
	if r.Data, err = b.all(); err != nil {
		return err
	}
	var rewritten bytes.Buffer
	if r.Method != "PROPFIND" || x.isExtension() {
		err = dav.RewriteHrefs(&rewritten, bytes.NewReader(r.Data), func(href dav.Href) (string, error) {
			id, private, ours := x.api.config.Gateway.Origin.PrivateHref(x.davPrefix(), href.Text, x.request.Host, x.request.Header.Get("X-Forwarded-Host"))
			if ours {
				r.named = append(r.named, id)
			}
			return private, nil
		}, false)
	}
	if x.grant.Prefix != "" && x.isExtension() {
		if count, unsure := dav.CountHrefs(r.Data, r.Header.Get("Content-Type")); unsure != nil {
			return tidemark.ErrForbidden.Errorf("the caller is limited to prefix %q, so the body of a %.20s must be well-formed XML in UTF-8, "+
				"with no DOCTYPE and only text in an href", x.grant.Prefix, r.Method)
		} else if count != len(r.named) || x.allowResources(r.named...) != nil {
			return x.grant.Outside()
		}
	}
	changed := err == nil && r.named != nil
	if changed {
		r.Data = rewritten.Bytes()
	}
	if changed || r.Header["Content-Encoding"] != nil {
		r.Header = dav.Without(r.Header, dav.BodyFields...)
	}
	return nil
}
