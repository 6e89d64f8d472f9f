package dav

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
)

// The ways in which an origin gives no answer.
var (
	ErrUnreachable = tidemark.ErrBadOrigin.Errorf("the origin cannot be reached, and was sent nothing: try again later")
	ErrSilent      = tidemark.ErrBadOrigin.Errorf("the origin does not answer within --origin-timeout")
	ErrBroken      = tidemark.ErrBadOrigin.Errorf("the origin's reply is missing, or was cut short")
	ErrIncomplete  = tidemark.ErrBadOrigin.Errorf("the origin did not take the whole request")
	ErrBusy        = tidemark.ErrOverloaded.Errorf("this node is at its --origin-max-requests: try again shortly")
	// ErrNodeRefused stands for a 401 to the node's own credentials, which no caller could remedy.
	ErrNodeRefused = tidemark.ErrBadOrigin.Errorf("the origin refuses this node's credentials: check --origin-user and --origin-password")
	errLeft        = tidemark.ErrUnavailable.Errorf("the request was abandoned before the origin was sent it")
	errUntrusted   = tidemark.ErrBadOrigin.Errorf("the origin's certificate is not trusted: give its authority as --origin-ca")
)

// IsOutage reports whether an error may pass by itself.
func IsOutage(err error) bool {
	return isAny(err, ErrUnreachable, ErrSilent, ErrBroken, ErrIncomplete, ErrBusy)
}

// HadNoEffect reports whether an error proves that the origin did not act on a request.
func HadNoEffect(err error) bool {
	_, waited := errors.AsType[unsent](err)
	return waited || isAny(err, ErrUnreachable, ErrNodeRefused, errLeft, errUntrusted)
}

// unsent is why a request never got a place.
type unsent struct{ error }

func (e unsent) Unwrap() error { return e.error }

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// Origin is the one WebDAV server that a node contacts.
type Origin struct {
	// base has no credentials and no final slash.
	base        *url.URL
	credentials *url.Userinfo
	passthrough bool
	transport   *http.Transport
	// lone opens a connection for each request.
	lone    *http.Transport
	timeout time.Duration
	// Each kind of request has places of its own, so that it never waits behind a slower kind.
	transfers, writes, reads chan struct{}
	// Requests counts those sent.
	Requests atomic.Uint64
}

// NewOrigin checks the settings. Its errors never quote the URL, which may hold a password.
func NewOrigin(config settings.Gateway) (*Origin, error) {
	base, err := url.Parse(strings.TrimRight(strings.TrimSpace(config.Origin), "/"))
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" || base.RawQuery+base.Fragment != "" {
		return nil, errors.New("--origin is not a URL like https://dav.example/files")
	}
	o := &Origin{
		base: base, credentials: base.User, passthrough: config.Passthrough(), timeout: config.OriginTimeout,
		transfers: make(chan struct{}, config.OriginMaxRequests), writes: make(chan struct{}, config.OriginMaxRequests),
		reads: make(chan struct{}, config.OriginMaxRequests),
	}
	if base.User = nil; config.OriginUser != "" {
		o.credentials = url.UserPassword(config.OriginUser, config.OriginPassword)
	}
	if o.passthrough && (o.credentials != nil || config.OriginPassword != "") {
		return nil, errors.New("--origin-auth=passthrough sends each caller's own credentials: leave out --origin-user, --origin-password and any in --origin")
	}
	o.transport = &http.Transport{
		DialContext: (&net.Dialer{Timeout: o.timeout}).DialContext, TLSHandshakeTimeout: o.timeout, ExpectContinueTimeout: time.Second,
		MaxIdleConnsPerHost: 3 * config.OriginMaxRequests, IdleConnTimeout: 2 * time.Second, DisableCompression: true,
	}
	if config.OriginCA != "" {
		roots, err := settings.ReadAuthorities("--origin-ca", config.OriginCA)
		if err != nil {
			return nil, err
		}
		o.transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	o.lone = o.transport.Clone()
	o.lone.DisableKeepAlives = true
	return o, nil
}

// Close drops idle connections.
func (o *Origin) Close() { o.transport.CloseIdleConnections() }

// Request is what the origin is sent.
type Request struct {
	Method string
	Target
	Header http.Header
	// The body is Data or, if it is not nil, Stream. Length is the stream's, or -1.
	Data   []byte
	Stream io.Reader
	Length int64
	// Transfer marks a request that may move a whole file.
	Transfer bool
	// Caller, if set, ends the request only while none of it has been sent. Sent later, it could undo what the caller did next.
	Caller context.Context
	// Gather, if set, is called before the request waits for a place. Only at the end of a body can a caller be seen to leave.
	Gather func() error
	// Overdue, if set, is called when the origin has had the whole request and is silent
	// for the timeout. It returns how much longer to wait, during which the request holds no place.
	Overdue func() time.Duration
}

// Response is the origin's. Its body must be closed, and fails with this package's errors.
type Response struct {
	*http.Response
	call *call
}

// Do sends a request, and gives up when the origin is silent for the timeout. The only redirect
// that it follows is to the same path with a final slash, and not for GET or HEAD, whose
// callers need the new address for relative links.
func (o *Origin) Do(ctx context.Context, r *Request) (*Response, error) {
	c := &call{origin: o, overdue: r.Overdue}
	places := o.reads
	if r.Transfer {
		places = o.transfers
	} else if !IsSafe(r.Method, r.Header) {
		places = o.writes
	}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	if r.Caller != nil {
		defer context.AfterFunc(r.Caller, func() {
			if !c.begun.Load() {
				c.cancel(errLeft)
			}
		})()
	}
	var err error
	if r.Gather != nil && len(places) == cap(places) {
		err = r.Gather()
	}
	if err == nil {
		err = c.occupy(c.ctx, places)
	}
	if err == nil && r.Caller != nil && r.Caller.Err() != nil {
		err = errLeft
	}
	if err != nil {
		c.vacate()
		c.cancel(nil)
		return nil, unsent{err}
	}
	c.silence = time.AfterFunc(o.timeout, c.timedOut)
	response, err := c.send(r, r.Target)
	if err == nil && r.Method != http.MethodGet && r.Method != http.MethodHead && r.Stream == nil && lacksSlash(response) {
		_ = response.Body.Close()
		response, err = c.send(r, r.WithSlash())
	}
	if err != nil {
		c.end()
		return nil, err
	}
	c.silence.Stop()
	response.Body = &responseBody{response.Body, c}
	if response.StatusCode == http.StatusUnauthorized && !o.passthrough {
		_ = response.Body.Close()
		return nil, ErrNodeRefused
	}
	response.Header = o.fromOrigin(response.Header)
	if response.StatusCode == http.StatusMultiStatus && strings.EqualFold(response.Header.Get("Content-Encoding"), "gzip") {
		// It was asked for none.
		response.Header, response.ContentLength = Without(response.Header, append([]string{"Content-Length"}, BodyFields...)...), -1
		response.Body = &inflated{ReadCloser: response.Body}
	}
	return &Response{response, c}, nil
}

func lacksSlash(response *http.Response) bool {
	to, err := response.Location()
	asked := response.Request.URL
	// After a 302 or 303 to a POST, the request has been carried out.
	again := response.StatusCode != http.StatusSeeOther && (response.StatusCode != http.StatusFound || response.Request.Method != http.MethodPost)
	return response.StatusCode/100 == 3 && again && err == nil && to.Path == asked.Path+"/" && to.RawQuery == asked.RawQuery
}

// Vacate frees the response's place, so that a slow reader of it holds up no other request.
func (r *Response) Vacate() { r.call.vacate() }

// BecomeTransfer moves a response that has turned out to be a file to a place for transfers.
func (r *Response) BecomeTransfer() error {
	r.call.vacate()
	return r.call.occupy(r.call.ctx, r.call.origin.transfers)
}
