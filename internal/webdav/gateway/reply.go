package gateway

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/pg"
)

// Source is where an answer came from, as this cache's part of a Cache-Status header (RFC 9211).
type Source string

// The sources. Those of stale and revalidated answers have more parameters.
const (
	Hit     Source = "tidemark; hit"
	Bypass  Source = "tidemark; fwd=bypass"
	Forward Source = "tidemark; fwd=method"

	fwdMiss     Source = "tidemark; fwd=miss"
	fwdVaryMiss Source = "tidemark; fwd=vary-miss"
	fwdStale    Source = "tidemark; fwd=stale"
	fwdRequest  Source = "tidemark; fwd=request"

	staleIfError Source = "; detail=stale-if-error"
)

func (s Source) withStatus(status int) Source {
	if status == 0 {
		return s
	}
	return s + Source("; fwd-status="+strconv.Itoa(status))
}

// Reply is what a caller is to be sent. It must be closed. One that comes with an error has only its Source.
type Reply struct {
	Source Source
	Status int
	// Header is the origin's, and must not be modified.
	Header http.Header
	// Age is empty for an answer that was fetched for this request.
	Age string

	// The body is one of these. Conditions and ranges are yet to be applied to Revision and Content.
	Revision *pg.Revision
	Content  io.ReadSeeker
	Listing  *Listing
	Stream   io.Reader
	// Length is the Stream's, or -1.
	Length int64

	closers []func()
}

// Close frees what the body holds.
func (r *Reply) Close() {
	for _, closer := range r.closers {
		closer()
	}
}

func relay(response *dav.Response, source Source) *Reply {
	return &Reply{
		Source: source, Status: response.StatusCode, Header: response.Header, Stream: response.Body, Length: response.ContentLength,
		closers: []func(){func() { _ = response.Body.Close() }},
	}
}

// withStart puts what has been read of a body back before the rest.
func withStart(start []byte, rest io.ReadCloser) io.ReadCloser {
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), rest), rest}
}

func notCached() *Reply {
	return &Reply{Source: "tidemark; detail=only-if-cached", Status: http.StatusGatewayTimeout, Stream: http.NoBody}
}

// answer is one of the origin's, from the caches or on its way there.
type answer struct {
	*ledger.Record
	// checked is the record's time, or that of the oldest entry.
	checked time.Time
	// Unless the answer is a 404, it has one of these.
	body     *pg.Revision
	download *download
	listing  *Listing
}

// age is never negative, whatever the clock of the node that fetched the answer.
func (a *answer) age(now time.Time) time.Duration { return max(now.Sub(a.checked), 0) + a.Terms.Age }

func (a *answer) reply(ctx context.Context, source Source) *Reply {
	reply := &Reply{Source: source, Status: a.Status, Header: a.Header, Revision: a.body, Listing: a.listing}
	switch {
	case a.download != nil:
		a.download.give(ctx, reply)
	case a.body == nil && a.listing == nil:
		reply.Stream, reply.Length = bytes.NewReader(a.Page), int64(len(a.Page))
	}
	return reply
}

// reuse is reply for an answer that was fetched for another request.
func (a *answer) reuse(ctx context.Context, source Source) *Reply {
	reply := a.reply(ctx, source)
	reply.Age = strconv.Itoa(int(a.age(time.Now()).Seconds()))
	return reply
}
