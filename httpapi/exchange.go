package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// exchange is one request and its reply.
type exchange struct {
	http.ResponseWriter
	request *http.Request
	api     *API
	id      string
	grant   *auth.Grant
	query   url.Values
	// invalid is the first fault found in the parameters.
	invalid error
	// status is zero until the reply has begun.
	status int
	// reserved is this exchange's share of API.bytes.
	reserved int64
}

func (x *exchange) context() context.Context { return x.request.Context() }

// Unwrap lets http.ResponseController, and the websocket upgrade, reach the connection.
func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

func (x *exchange) WriteHeader(status int) {
	x.status = status
	x.ResponseWriter.WriteHeader(status)
}

// Write gives up on a peer that stops reading.
func (x *exchange) Write(p []byte) (written int, err error) {
	x.status = cmp.Or(x.status, http.StatusOK)
	for err == nil && written < len(p) {
		// Test recorders have no deadlines.
		_ = http.NewResponseController(x.ResponseWriter).SetWriteDeadline(time.Now().Add(x.api.limits.StallTimeout))
		var n int
		n, err = x.ResponseWriter.Write(p[written:min(len(p), written+256<<10)])
		written += n
	}
	return written, err
}

// reserve claims memory for the rest of the exchange.
func (x *exchange) reserve(n int64) error {
	if !x.api.bytes.take(n) {
		return tidemark.ErrOverloaded.Errorf("this node is at its --max-inflight-bytes: try again shortly, or try another node")
	}
	x.reserved += n
	return nil
}

// reserveUpTo is reserve for an estimate. However high that is, it leaves
// room for the small requests of others, but not for a second one like it.
func (x *exchange) reserveUpTo(n int64) error {
	return x.reserve(max(min(n, x.api.bytes.limit/5*3-x.reserved), 0))
}

var jsonType = []string{"application/json"}

// reply sends a JSON body.
func reply[T any](x *exchange, status int, body T) error {
	return replyAs(x, status, jsonType, body)
}

func replyAs[T any](x *exchange, status int, contentType []string, body T) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	return x.send(status, contentType, encoded)
}

func (x *exchange) send(status int, contentType []string, encoded []byte) error {
	encoded = append(encoded, '\n')
	x.Header()["Content-Type"], x.Header()["Content-Length"] = contentType, []string{strconv.Itoa(len(encoded))}
	x.WriteHeader(status)
	_, err := x.Write(encoded)
	return err
}

// describe sets the headers that say which revision, or absence, a reply is about.
func (x *exchange) describe(r tidemark.Revision, asOf tidemark.TID) {
	header := x.Header()
	header[wire.HeaderTID], header[wire.HeaderAsOf] = []string{r.TID.String()}, []string{asOf.String()}
	if r.NextTID != 0 {
		header[wire.HeaderNextTID] = []string{r.NextTID.String()}
	}
	if r.Lease != "" {
		header[wire.HeaderLease] = []string{r.Lease}
	}
	if header[wire.HeaderKey] != nil {
		header[wire.HeaderSize] = []string{strconv.FormatInt(r.Size, 10)}
	}
}
