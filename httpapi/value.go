package httpapi

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/pg"
)

var (
	// sandbox keeps stored HTML and SVG from running with the console's origin.
	sandbox      = []string{"sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"}
	acceptsBytes = []string{"bytes"}
)

// smallReply is within what net/http buffers, and so gives a Content-Length.
const smallReply = 2000

// serveValue sends a revision's value, or the part or the 304 that the request asks for.
func (x *exchange) serveValue(r *pg.Revision, etag string) error {
	header := x.Header()
	header["Content-Type"], header["Etag"] = []string{r.ContentType}, []string{etag}
	header["Content-Security-Policy"] = sandbox
	return x.sendValue(r, time.Time{})
}

// sendValue is serveValue once the value's own headers are set.
func (x *exchange) sendValue(r *pg.Revision, modified time.Time) error {
	header := x.Header()
	if r.Blob == "" && !isConditional(x.request.Header) {
		// Headers are much of the cost of a small reply. Its length is set for us, and it is not worth fetching in parts.
		if len(r.Value) > smallReply || x.request.Method == http.MethodHead {
			header["Content-Length"], header["Accept-Ranges"] = []string{strconv.Itoa(len(r.Value))}, acceptsBytes
		}
		x.WriteHeader(http.StatusOK)
		_, err := x.Write(r.Value)
		return err
	}
	if r.Blob != "" {
		if err := x.reserve(transferMemory); err != nil {
			return err
		}
	}
	return x.serveContent(x.api.config.Store.Open(x.context(), r), r.Revision, modified)
}

func isConditional(h http.Header) bool {
	return h["Range"] != nil || h["If-None-Match"] != nil || h["If-Match"] != nil || h["If-Modified-Since"] != nil || h["If-Unmodified-Since"] != nil
}

// serveContent is http.ServeContent with this API's errors.
func (x *exchange) serveContent(content io.ReadSeeker, r tidemark.Revision, modified time.Time) error {
	size, err := content.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	w, source := &heldWriter{exchange: x}, &watchedReader{Reader: content}
	http.ServeContent(w, forServeContent(x.request, size), "", modified, struct {
		io.Reader
		io.Seeker
	}{source, content})
	switch {
	case w.held == http.StatusPreconditionFailed:
		return preconditionFailed(r.Key, r.TID)
	case w.held >= http.StatusBadRequest:
		x.Header()["Cache-Control"] = noCache
		return tidemark.ErrRangeNotSatisfiable.Errorf("range %.100q is malformed, or lies outside the value's %d bytes", x.request.Header.Get("Range"), size)
	case source.failure() != nil:
		x.Header().Del("Content-Range")
		return source.failure()
	case x.status == 0:
		x.WriteHeader(w.held)
	}
	return nil
}

// heldWriter holds back the status until there are bytes to send, so that a value
// which cannot be read at all gets a proper error, and drops the text of refusals.
type heldWriter struct {
	*exchange
	held int
}

func (w *heldWriter) WriteHeader(status int) { w.held = status }

func (w *heldWriter) Write(p []byte) (int, error) {
	if w.held >= http.StatusBadRequest {
		return len(p), nil
	}
	if w.status == 0 {
		w.exchange.WriteHeader(w.held)
	}
	return w.exchange.Write(p)
}

// watchedReader keeps the error that net/http would swallow. It may be read
// on another goroutine, which outlives the call that it was given to.
type watchedReader struct {
	io.Reader
	err atomic.Pointer[error]
}

func (r *watchedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.err.Store(&err)
	}
	return n, err
}

func (r *watchedReader) failure() error {
	if err := r.err.Load(); err != nil {
		return *err
	}
	return nil
}
