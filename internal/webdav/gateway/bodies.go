package gateway

import (
	"cmp"
	"context"
	"errors"
	"html"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// streamAbove is the size above which a body is passed on before it is whole. A smaller one that is cut short is a clean error.
const streamAbove = 1 << 20

// ErrBypass means that a GET is for the origin to answer.
var ErrBypass = errors.New("not cacheable")

// Body is a file's content.
type Body struct {
	// Revision is the cached body or, with a spool, only its size, type and etag.
	*pg.Revision
	Modified time.Time
	spool    *dav.Spool
}

// Spooled returns the content of a body that is not from the cache, or else nil.
func (b Body) Spooled(ctx context.Context) io.ReadSeeker {
	if b.spool == nil {
		return nil
	}
	return b.spool.Reader(ctx, b.Size)
}

// Get hands a file's body to use. With cachedOnly, a miss is ErrBypass.
func (g *Gateway) Get(ctx context.Context, id string, cachedOnly bool, use func(Body, Source) error) (Source, error) {
	members, base, source, err := g.find(ctx, id, false, dav.Query{})
	if err != nil {
		return source, err
	}
	etag, _ := members[0].Get(resource.ETag)
	// A weak etag may stay the same while the bytes change.
	if etag = html.UnescapeString(strings.TrimSpace(etag)); dav.IsCollection(members[0].Properties) || !isStrong(etag) {
		return Bypass, ErrBypass
	}
	found, err := g.cache.Body(ctx, tidemark.Key(id), etag, invalidations.Freshness{Relaxed: true, MinTID: base})
	switch {
	case err == nil:
		text, _ := members[0].Get("{DAV:}getlastmodified")
		modified, _ := http.ParseTime(text)
		return source, use(Body{Revision: found.Revision, Modified: modified}, source)
	case !errors.Is(err, tidemark.ErrNotCached):
		return Miss, err
	case cachedOnly:
		return Bypass, ErrBypass
	}
	f, leave, err := g.join(ctx, flightKey{id: id, body: true, variant: etag}, func(f *flight) { f.err = g.fetchBody(f, id, found.AsOf) })
	if err != nil {
		return Miss, err
	}
	defer leave()
	if f.err != nil {
		return Miss, f.err
	}
	return Miss, use(f.body, Miss)
}

func isStrong(etag string) bool { return etag != "" && !strings.HasPrefix(etag, "W/") }

// fetchBody gets a flight's body under way, and leaves the rest of it, and the caching, to f.rest.
func (g *Gateway) fetchBody(f *flight, id string, base tidemark.TID) error {
	request, err := http.NewRequestWithContext(g.life, http.MethodGet, g.Origin.URL(id, false), nil)
	if err != nil {
		return err
	}
	request.Header.Set("Accept-Encoding", "identity")
	response, err := g.Origin.Do(request)
	if err != nil {
		return g.note(err)
	}
	f.rest = func() { _ = response.Body.Close() }
	limit := int64(g.settings.MaxValueSize)
	switch {
	case response.StatusCode/100 == 3 || response.Header.Get("Content-Encoding") != "" || response.ContentLength > limit:
		return ErrBypass
	case response.StatusCode != http.StatusOK:
		return g.note(dav.Refusal(response.StatusCode))
	}
	spool, err := dav.NewSpool()
	if err != nil {
		return err
	}
	f.close = func() { _ = spool.Close() }
	r := &pg.Revision{ETag: response.Header.Get("ETag")}
	r.Size, r.ContentType = response.ContentLength, cmp.Or(response.Header.Get("Content-Type"), "application/octet-stream")
	modified, _ := http.ParseTime(response.Header.Get("Last-Modified"))
	f.body = Body{Revision: r, Modified: modified, spool: spool}

	finish := func() (int64, error) {
		defer response.Body.Close()
		size, err := spool.Fill(io.LimitReader(response.Body, limit+1))
		if size > limit {
			return 0, ErrBypass
		}
		// With neither a length nor chunks, a body that was cut short looks whole.
		framed := response.ContentLength >= 0 || len(response.TransferEncoding) > 0
		if err == nil && isStrong(r.ETag) && framed {
			g.fill(base, pg.Write{Space: tidemark.Bodies, Key: tidemark.Key(id), ETag: r.ETag, ContentType: r.ContentType, Body: spool.Reader(g.life, size)})
		}
		return size, err
	}
	if r.Size > streamAbove {
		// Readers learn of a failure from the spool.
		f.rest = func() { _, _ = finish() }
		return nil
	}
	r.Size, err = finish()
	return err
}
