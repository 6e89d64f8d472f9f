package httpapi

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/go-chi/chi/v5"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

var cacheSpaces = publicSpaces[1:]

func (a *API) cacheRoutes() []route {
	routes := []route{
		{method: "GET HEAD", pattern: "/v1/cache/bodies/*", role: auth.Read, params: "etag" + freshness, handle: a.getBody},
		{method: "PUT", pattern: "/v1/cache/bodies/*", role: auth.Write, params: "etag base_tid", conditions: byBase, handle: a.putBody},
		{method: "GET", pattern: "/v1/cache/properties/*", role: auth.Read, params: freshness, handle: getEntry(a.config.Resources.Properties)},
		{method: "PUT", pattern: "/v1/cache/properties/*", role: auth.Write, params: "base_tid", conditions: byBase, handle: a.putProperties},
		{method: "PATCH", pattern: "/v1/cache/properties/*", role: auth.Write, params: "base_tid", conditions: byBase, handle: a.patchProperties},
		{method: "GET", pattern: "/v1/cache/children/*", role: auth.Read, params: freshness, handle: getEntry(a.config.Resources.Children)},
		{method: "PUT", pattern: "/v1/cache/children/*", role: auth.Write, params: "base_tid", conditions: byBase, handle: a.putChildren},
		{method: "PATCH", pattern: "/v1/cache/children/*", role: auth.Write, params: "base_tid", conditions: byBase, handle: a.patchChildren},
		{method: "POST", pattern: "/v1/cache/invalidate", role: auth.Write, handle: a.invalidatePrefix},
		{method: "POST", pattern: "/v1/cache/sweep", role: auth.Admin, handle: a.sweep},
		{method: "GET", pattern: "/v1/cache/stats", role: auth.Read, handle: a.cacheStats},
	}
	for _, space := range cacheSpaces {
		routes = append(routes,
			route{method: "DELETE", pattern: "/v1/cache/" + string(space) + "/*", role: auth.Write, params: "purge base_tid",
				handle: func(x *exchange) error { return a.deleteEntry(x, space) }},
			route{method: "GET", pattern: "/v1/cache/" + string(space), role: auth.Read, params: "prefix include_deleted" + paging + freshness,
				handle: func(x *exchange) error { return a.listEntries(x, space) }})
	}
	return routes
}

func (a *API) getBody(x *exchange) error {
	id, want := x.entryID(), x.freshness()
	if x.query.Has("etag") && x.query.Get("etag") == "" {
		x.note("etag", errors.New("empty: give one, or leave it out to use the cached one"))
	}
	if x.invalid != nil {
		return x.invalid
	}
	found, err := a.config.Resources.Body(x.context(), id, x.query.Get("etag"), want)
	if found.Revision != nil {
		x.describe(found.Revision.Revision, found.AsOf)
	}
	if err != nil {
		return err
	}
	return x.serveValue(found.Revision, quoteETag(found.ETag))
}

func quoteETag(etag string) string {
	if strings.HasSuffix(etag, `"`) {
		return etag
	}
	return `"` + etag + `"`
}

func getEntry[V interface{ AppendFields([]byte) []byte }](
	get func(context.Context, tidemark.Key, invalidations.Freshness) (resourcecache.Found[V], error),
) func(*exchange) error {
	return func(x *exchange) error {
		id, want := x.entryID(), x.freshness()
		if x.invalid != nil {
			return x.invalid
		}
		found, err := get(x.context(), id, want)
		if found.Revision != nil {
			x.describe(found.Revision.Revision, found.AsOf)
		}
		if err == nil {
			err = x.reserve(found.Size)
		}
		if err != nil {
			return err
		}
		out, _ := jsontext.AppendQuote(append(make([]byte, 0, int(found.Size)+len(id)+80), `{"id":`...), id)
		out = strconv.AppendInt(append(out, `,"tid":`...), int64(found.TID), 10)
		out = strconv.AppendInt(append(out, `,"as_of":`...), int64(found.AsOf), 10)
		return x.send(http.StatusOK, jsonType, append(found.Decoded.AppendFields(append(out, ',')), '}'))
	}
}

func (x *exchange) cacheWriter() resourcecache.Writer {
	if !x.query.Has("base_tid") {
		return resourcecache.Writer{Identity: x.grant.Identity, Base: resourcecache.Unconditional}
	}
	return resourcecache.Writer{Identity: x.grant.Identity, Base: x.tid("base_tid")}
}

// cacheWriteKey joins the request's idempotency key, if it has one, to what it asks for.
func (x *exchange) cacheWriteKey(id tidemark.Key, body []byte) string {
	key := x.idempotencyKey()
	if key == "" {
		return ""
	}
	digest := sha256.New()
	_, _ = fmt.Fprintf(digest, "%q %s %s %q %q ", key, x.request.Method, chi.RouteContext(x.context()).RoutePattern(), id, x.query.Encode())
	_, _ = digest.Write(body)
	// Keys that begin with the time stay together in the index.
	return fmt.Sprintf("%.8s%x", strings.ToValidUTF8(key, ""), digest.Sum(nil))
}

func (x *exchange) cacheWritten(written resourcecache.Written, err error) error {
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, written)
}

func (a *API) putBody(x *exchange) error {
	id, by, body := x.entryID(), x.cacheWriter(), pg.Write{ETag: x.query.Get("etag")}
	if strings.Trim(body.ETag, `" `) == "" {
		x.note("etag", errors.New("missing: a body is stored under the resource's etag"))
	}
	if err := x.setValue(&body); err != nil {
		return err
	}
	// Its etag stands for the body.
	by.IdempotencyKey = x.cacheWriteKey(id, nil)
	return x.cacheWritten(a.config.Resources.PutBody(x.context(), id, body, by))
}

// putEntry decodes a body, and has put apply it to the cached value.
func putEntry[B, V any](x *exchange,
	put func(context.Context, tidemark.Key, resourcecache.Writer, func(*V) (*V, error)) (resourcecache.Written, error),
	apply func(B, *V) (*V, error),
) error {
	id, by := x.entryID(), x.cacheWriter()
	data, err := x.document()
	if err != nil {
		return err
	}
	by.IdempotencyKey = x.cacheWriteKey(id, data)
	var body B
	if err := parse(x, data, &body, bounds{entry: true}); err != nil {
		return err
	}
	return x.cacheWritten(put(x.context(), id, by, func(cached *V) (*V, error) {
		if cached == nil && x.request.Method == http.MethodPatch {
			return nil, tidemark.ErrNotCached.Errorf("%q is not cached, so there is nothing to patch: PUT it whole", id)
		}
		return apply(body, cached)
	}))
}

func (a *API) putProperties(x *exchange) error {
	return putEntry(x, a.config.Resources.PutProperties, func(body resource.PropertiesBody, _ *resource.Properties) (*resource.Properties, error) {
		if body.Properties == nil {
			return nil, tidemark.ErrInvalidRequest.Errorf(`"properties" is missing`)
		}
		return resource.NewProperties(body)
	})
}

func (a *API) patchProperties(x *exchange) error {
	return putEntry(x, a.config.Resources.PutProperties, func(patch wire.PropertiesPatch, cached *resource.Properties) (*resource.Properties, error) {
		return cached.Patch(patch.Set, patch.Remove)
	})
}

func (a *API) putChildren(x *exchange) error {
	return putEntry(x, a.config.Resources.PutChildren, func(body resource.ChildrenBody, _ *resource.Children) (*resource.Children, error) {
		if body.Names == nil {
			return nil, tidemark.ErrInvalidRequest.Errorf(`"names" is missing`)
		}
		return resource.NewChildren(body)
	})
}

func (a *API) patchChildren(x *exchange) error {
	return putEntry(x, a.config.Resources.PutChildren, func(patch wire.ChildrenPatch, cached *resource.Children) (*resource.Children, error) {
		return cached.Patch(patch.Add, patch.Remove)
	})
}

func (a *API) deleteEntry(x *exchange, space tidemark.Space) error {
	id, by, purge := x.entryID(), x.cacheWriter(), x.choice("purge", "false", "true")
	if x.invalid != nil {
		return x.invalid
	}
	by.IdempotencyKey = x.cacheWriteKey(id, nil)
	return x.cacheWritten(a.config.Resources.DeleteAs(x.context(), space, id, purge, by))
}

func (a *API) listEntries(x *exchange, space tidemark.Space) error {
	query := pg.ListQuery{Space: space, Prefix: x.prefix(x.query.Get("prefix")), Before: pg.Latest, WithDeleted: x.choice("include_deleted", "false", "true")}
	page, want := x.paging(1000), x.freshness()
	if x.invalid != nil {
		return x.invalid
	}
	if !x.seesReserved() {
		page.End = resource.Reserved
	}
	found, err := a.config.Objects.List(x.context(), query, page, want)
	if err != nil {
		return err
	}
	listing := wire.CacheListing{Entries: make([]wire.CacheEntry, len(found.Objects)), AsOf: found.AsOf, NextCursor: found.NextCursor}
	for i, r := range found.Objects {
		listing.Entries[i] = wire.CacheEntry{ID: r.Key, TID: r.TID, Deleted: r.Deleted}
	}
	return reply(x, http.StatusOK, listing)
}

func (a *API) invalidatePrefix(x *exchange) error {
	var request wire.InvalidateRequest
	if err := decode(x, &request, 0); err != nil {
		return err
	}
	switch prefix := request.Prefix; {
	case prefix == nil:
		return tidemark.ErrInvalidRequest.Errorf(`"prefix" is missing: give "" to invalidate everything`)
	case !x.grant.Covers(tidemark.Key(*prefix)):
		return x.grant.Outside()
	case *prefix == "" || *prefix == "/":
		if err := x.grant.Require(auth.Admin); err != nil {
			return err
		}
	}
	if err := x.allowEntry(tidemark.Key(*request.Prefix)); err != nil {
		return err
	}
	tid, count, err := a.config.Resources.Invalidate(x.context(), *request.Prefix, x.grant.Identity)
	if err != nil {
		return err
	}
	last, err := a.config.Ledger.ForgetPrefix(x.context(), *request.Prefix, x.grant.Identity)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, wire.Invalidated{TID: max(tid, last), Invalidated: count})
}

func (a *API) sweep(x *exchange) error {
	evicted, err := a.config.Resources.Sweep(x.context())
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, wire.Swept{Evicted: evicted})
}

func (a *API) cacheStats(x *exchange) error {
	stats := wire.CacheStats{Caches: map[tidemark.Space]wire.HitCounts{}}
	for _, space := range cacheSpaces {
		hits, misses := a.config.Resources.Stats(space)
		stats.Caches[space] = wire.HitCounts{Hits: hits, Misses: misses}
	}
	return reply(x, http.StatusOK, stats)
}
