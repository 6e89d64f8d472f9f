package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"html"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
)

// Get answers a GET or a HEAD.
func (g *Gateway) Get(ctx context.Context, request *dav.Request) (*Reply, error) {
	if !g.isCacheable(request) || request.Slash || request.ID == "/" || len(request.Data) > 0 {
		return g.Pass(ctx, request)
	}
	r, err := g.lookUpBody(ctx, request)
	if err != nil || r.held == nil && r.Method == http.MethodHead {
		// With no word from the database, only the origin can say what is current.
		return g.Pass(ctx, request)
	}
	return g.serve(ctx, r)
}

func (g *Gateway) lookUpBody(ctx context.Context, request *dav.Request) (*read, error) {
	if request.Header["Range"] != nil && !dav.HasPlainRange(request.Header) {
		// Origins differ on these, and the answer should not depend on whether the file is cached.
		request = without(request, "Range", "If-Range")
	}
	return g.lookUp(ctx, request, ledger.Body, func(r *read, view *invalidations.View) error {
		r.variant, r.fetch = r.Method, g.fetchBody
		for _, name := range selectors {
			r.variant += "\n" + strings.Join(r.Header[name], ",")
		}
		return g.findBody(ctx, r, view)
	})
}

// without returns a copy of a request, with a header of its own that lacks some fields.
func without(r *dav.Request, fields ...string) *dav.Request {
	copied := *r
	copied.Header = dav.Without(r.Header, fields...)
	return &copied
}

// selectors ask for less than the whole file.
var selectors = []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"}

func (g *Gateway) findBody(ctx context.Context, r *read, view *invalidations.View) error {
	records, err := g.Ledger.Load(ctx, view, r.key)
	if err != nil || records[0] == nil {
		return err
	}
	record, id, since := records[0], r.Realm.Entry(r.ID), invalidations.Freshness{Relaxed: true, MinTID: view.TID}
	own, err := g.Cache.Properties(ctx, id, since)
	if ignoreMiss(err) != nil {
		return err
	}
	if isMissing(record.Status) {
		if g.isStillMissing(own, record) {
			r.held = &answer{Record: record, checked: record.Checked}
		}
		return nil
	}
	body, err := g.Cache.Body(ctx, id, storedETag(record), since)
	if err != nil || body.TID != cmp.Or(record.BodyTID, record.TID) {
		return ignoreMiss(err)
	}
	r.held, r.unproven = &answer{Record: record, checked: record.Checked, body: body.Revision}, record.Unsettled
	// A client that has been listed a new file must not then be given the old one.
	if isNews(own, record) {
		r.gone = own.Decoded == nil
		r.outdated = r.gone || !agrees(own.Decoded, record.Header, body.Size)
	}
	return nil
}

// isNews reports whether another request has written or removed a resource's properties since a record's was sent.
func isNews(own entry, record *ledger.Record) bool {
	return own.TID > record.Base && own.TID != record.TID
}

// isStillMissing reports whether nothing that has happened since the record of a 404 could be about its resource.
func (g *Gateway) isStillMissing(own entry, record *ledger.Record) bool {
	return !isNews(own, record) && g.lastFence.Load() <= int64(record.Base)
}

func ignoreMiss(err error) error {
	if errors.Is(err, tidemark.ErrNotCached) {
		return nil
	}
	return err
}

// storedETag is what a body is cached under: the origin's etag or, if that will not do, its digest.
func storedETag(r *ledger.Record) string {
	if etag := r.Header.Get("Etag"); tidemark.Key(etag).Validate() == nil {
		return etag
	}
	return fmt.Sprintf("%x", r.Digest)
}

func opaque(etag string) string {
	return strings.Trim(strings.TrimPrefix(strings.TrimSpace(etag), "W/"), `"`)
}

// agrees reports whether properties describe the same file as a GET did, as far as both tell.
func agrees(p *resource.Properties, header http.Header, size int64) bool {
	etag, _ := p.Get(resource.ETag)
	if etag != "" && header["Etag"] != nil {
		return hasLength(p, size) && opaque(html.UnescapeString(etag)) == opaque(header.Get("Etag"))
	}
	text, _ := p.Get(lastModified)
	listed, unlisted := http.ParseTime(strings.TrimSpace(text))
	modified, untold := http.ParseTime(header.Get("Last-Modified"))
	return hasLength(p, size) && (unlisted != nil || untold != nil || listed.Equal(modified))
}

const (
	lastModified  = "{DAV:}getlastmodified"
	contentLength = "{DAV:}getcontentlength"
)

func hasLength(p *resource.Properties, size int64) bool {
	length, _ := p.Get(contentLength)
	return length == "" || strings.TrimSpace(length) == strconv.FormatInt(size, 10)
}

// contradicts reports whether a reply names another version of a file than the one held. If the two have
// no validator in common, the answer is unknown.
func contradicts(held, reply http.Header, unknown bool) bool {
	if held["Etag"] != nil && reply["Etag"] != nil {
		return opaque(held.Get("Etag")) != opaque(reply.Get("Etag"))
	}
	if held["Last-Modified"] != nil && reply["Last-Modified"] != nil {
		return held.Get("Last-Modified") != reply.Get("Last-Modified")
	}
	return unknown
}

func hasValidator(header http.Header) bool { return dav.Has(header, "Etag", "Last-Modified") }

func (g *Gateway) fetchBody(f *flight) {
	g.requestBody(f, f.held != nil && f.held.body != nil && !f.unproven && hasValidator(f.held.Header))
}

// requestBody sends the leader's request. If it is validating, the leader's conditions give way to the cache's.
func (g *Gateway) requestBody(f *flight, validating bool) {
	r := without(f.Request)
	r.Transfer = !validating && r.Method == http.MethodGet
	r.Header.Set("Accept-Encoding", "identity")
	if validating {
		r.Header = dav.Without(r.Header, "If-None-Match", "If-Modified-Since")
		if etag := f.held.Header["Etag"]; etag != nil {
			r.Header["If-None-Match"] = etag
		} else {
			r.Header["If-Modified-Since"] = f.held.Header["Last-Modified"]
		}
	}
	response := g.send(f, r)
	if response == nil {
		return
	}
	switch status := response.StatusCode; {
	case status == http.StatusNotModified && validating:
		// Most origins say 304 of a file that was replaced by an older one.
		if _ = response.Body.Close(); contradicts(f.held.Header, response.Header, false) {
			g.requestBody(f, false)
		} else {
			g.renewBody(f, response)
		}
	case status/100 != 2 && status != http.StatusNotModified && status != http.StatusRequestedRangeNotSatisfiable:
		g.refused(f, response)
	default:
		g.receive(f, response, validating)
	}
}

// renewBody deals with a 304.
func (g *Gateway) renewBody(f *flight, response *dav.Response) {
	// Some origins give a 304 the type and length of its own empty body.
	header := dav.Without(f.held.Header, "Age", "Date")
	maps.Copy(header, dav.Without(response.Header, "Content-Type", "Content-Encoding", "Content-Range"))
	response.Header, response.StatusCode = header, http.StatusOK
	a := f.newAnswer(response)
	a.body, a.Digest = f.held.body, f.held.Digest
	if !a.Terms.Storable {
		g.drop(f, false, nil)
		return
	}
	g.storeBody(f, nil)
}

// receive deals with a response that is the file, a part of it, or about it.
func (g *Gateway) receive(f *flight, response *dav.Response, validating bool) {
	if validating && f.Method == http.MethodGet && (response.ContentLength < 0 || response.ContentLength > 64<<10) {
		if contradicts(f.held.Header, response.Header, false) {
			f.answered.Store(true)
			g.void(f.key, f.began)
		}
		if err := response.BecomeTransfer(); err != nil {
			_ = response.Body.Close()
			// What is held has been contradicted, so this is no outage for it to serve.
			f.err = errBypass
			g.drop(f, false, nil)
			return
		}
	}
	var first, last, size int64
	_, unranged := fmt.Sscanf(response.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &size)
	partial, terms := response.StatusCode == http.StatusPartialContent && unranged == nil, dav.TermsOf(response.Header)
	storable := terms.Storable && (terms.Explicit || hasValidator(response.Header)) && response.Header["Content-Encoding"] == nil
	if storable && f.Method == http.MethodGet && (response.StatusCode == http.StatusOK || partial && first == 0 && last == size-1) && g.download(f, response) {
		return
	}
	f.response = response
	f.answered.Store(true)
	if f.held != nil && (!terms.Storable || contradicts(f.held.Header, response.Header, response.StatusCode/100 == 2)) {
		g.drop(f, false, nil)
	} else if storable && partial && size <= int64(g.Settings.MaxValueSize) {
		g.countRange(f, last-first+1, size)
	}
}

// countRange fetches a file whole once its ranges have cost more than that would.
func (g *Gateway) countRange(f *flight, length, size int64) {
	var due bool
	g.notes.change(f.key, func(n *note) {
		if n.ranged += length; n.ranged > size {
			n.ranged, due = 0, true
		}
	})
	if !due || !g.mayStore(f) {
		return
	}
	if whole, err := g.lookUpBody(g.life, without(f.Request, selectors...)); err == nil && whole.held == nil {
		fill, _ := g.join(whole, dav.WishesOf(nil))
		g.leave(fill)
	}
}
