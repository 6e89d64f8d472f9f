package httpapi

import (
	"errors"
	"net/http"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

var statuses = map[tidemark.Code]int{
	tidemark.ErrInvalidRequest:      http.StatusBadRequest,
	tidemark.ErrInvalidKey:          http.StatusBadRequest,
	tidemark.ErrUnauthorized:        http.StatusUnauthorized,
	tidemark.ErrForbidden:           http.StatusForbidden,
	tidemark.ErrNotFound:            http.StatusNotFound,
	tidemark.ErrDeleted:             http.StatusNotFound,
	tidemark.ErrNotCached:           http.StatusNotFound,
	tidemark.ErrNoRoute:             http.StatusNotFound,
	tidemark.ErrMethodNotAllowed:    http.StatusMethodNotAllowed,
	tidemark.ErrConflict:            http.StatusConflict,
	tidemark.ErrAlreadyCommitted:    http.StatusConflict,
	tidemark.ErrPacked:              http.StatusGone,
	tidemark.ErrVerifyRequired:      http.StatusGone,
	tidemark.ErrTimedOut:            http.StatusGone,
	tidemark.ErrAborted:             http.StatusGone,
	tidemark.ErrLeaseEnded:          http.StatusGone,
	tidemark.ErrTooManyLeases:       http.StatusTooManyRequests,
	tidemark.ErrPreconditionFailed:  http.StatusPreconditionFailed,
	tidemark.ErrTooLarge:            http.StatusRequestEntityTooLarge,
	tidemark.ErrRangeNotSatisfiable: http.StatusRequestedRangeNotSatisfiable,
	tidemark.ErrIdempotencyMismatch: http.StatusUnprocessableEntity,
	tidemark.ErrUnknownBlob:         http.StatusUnprocessableEntity,
	tidemark.ErrInternal:            http.StatusInternalServerError,
	tidemark.ErrBadOrigin:           http.StatusBadGateway,
	tidemark.ErrUnavailable:         http.StatusServiceUnavailable,
	tidemark.ErrOverloaded:          http.StatusServiceUnavailable,
	tidemark.ErrBehind:              http.StatusServiceUnavailable,
	tidemark.ErrReadOnly:            http.StatusServiceUnavailable,
	tidemark.ErrLocked:              http.StatusServiceUnavailable,
	tidemark.ErrOutcomeUnknown:      http.StatusServiceUnavailable,
	tidemark.ErrNoSpace:             http.StatusInsufficientStorage,
}

// problem is the one place where errors become HTTP. It also counts them.
func (x *exchange) problem(err error) *wire.Problem {
	known, ok := errors.AsType[*tidemark.Error](err)
	switch {
	case ok:
	case x.context().Err() != nil:
		known = tidemark.ErrUnavailable.Errorf("the request was abandoned")
	default:
		x.api.config.Logger.Error("request failed", "request_id", x.id, "method", x.request.Method, "path", x.request.URL.Path, "error", err)
		known = tidemark.ErrInternal.Errorf("the server failed: its log has the cause under request id %s", x.id)
	}
	metrics := x.api.config.Metrics
	metrics.Errors.WithLabelValues(string(known.Code)).Inc()
	switch known.Code {
	case tidemark.ErrConflict, tidemark.ErrPreconditionFailed:
		metrics.Conflicts.Inc()
	case tidemark.ErrVerifyRequired:
		metrics.Refusals.WithLabelValues(string(known.Reason)).Inc()
	}
	status := statuses[known.Code]
	return &wire.Problem{Title: http.StatusText(status), Status: status, Error: known}
}

// fail sends an error. If the reply has begun it cuts the connection instead, so
// that the part already sent cannot pass for the whole.
func (x *exchange) fail(err error) {
	if x.status != 0 {
		x.api.config.Logger.Debug("reply cut short", "request_id", x.id, "error", err)
		panic(http.ErrAbortHandler)
	}
	problem, header := x.problem(err), x.Header()
	if x.askToReconnect(problem) {
		return
	}
	header.Del("Etag")
	header.Del("Content-Encoding")
	// The origin's own word on either stands.
	switch {
	case problem.Status == http.StatusServiceUnavailable && header["Retry-After"] == nil:
		header.Set("Retry-After", "1")
	case problem.Status == http.StatusUnauthorized && header["Www-Authenticate"] == nil:
		x.challenge()
	}
	// A failure to send means that the peer has gone.
	_ = replyAs(x, problem.Status, []string{"application/problem+json"}, problem)
}

// challenge asks WebDAV clients for a password. Elsewhere it does not, since a
// browser would put its own dialog over the console.
func (x *exchange) challenge() {
	scheme := "Bearer"
	if isDAVPath(x.request.URL.Path) {
		scheme = "Basic"
	}
	x.Header().Set("WWW-Authenticate", scheme+` realm="tidemark"`)
}
