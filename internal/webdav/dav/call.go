package dav

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"
)

// call is a request from its wait for a place to the end of its response.
type call struct {
	origin *Origin
	ctx    context.Context
	cancel context.CancelCauseFunc
	// silence runs only while it is the origin's turn, never while the caller is slow.
	silence *time.Timer
	// begun and whole tell how much of the request has been sent.
	begun, whole atomic.Bool

	mu            sync.Mutex // guards the fields below
	place         chan struct{}
	overdue       func() time.Duration
	extendedUntil time.Time
}

func (c *call) occupy(ctx context.Context, places chan struct{}) error {
	select {
	case places <- struct{}{}:
	case <-time.After(c.origin.timeout):
		return ErrBusy
	case <-ctx.Done():
		return ErrBusy
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.place = places
	return nil
}

func (c *call) vacate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.place != nil {
		<-c.place
		c.place = nil
	}
}

func (c *call) end() {
	c.silence.Stop()
	c.cancel(nil)
	c.vacate()
}

// await starts the silence anew.
func (c *call) await() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.silence.Reset(max(c.origin.timeout, time.Until(c.extendedUntil)))
}

func (c *call) timedOut() {
	c.mu.Lock()
	overdue := c.overdue
	c.overdue = nil
	c.mu.Unlock()
	if overdue != nil && c.whole.Load() {
		if longer := overdue(); longer > 0 {
			c.vacate()
			c.mu.Lock()
			c.extendedUntil = time.Now().Add(longer)
			c.mu.Unlock()
			c.await()
			return
		}
	}
	c.cancel(ErrSilent)
}

func (c *call) send(r *Request, to Target) (*http.Response, error) {
	o := c.origin
	ctx := httptrace.WithClientTrace(c.ctx, &httptrace.ClientTrace{
		GotConn:      func(httptrace.GotConnInfo) { c.begun.Store(true) },
		WroteRequest: func(info httptrace.WroteRequestInfo) { c.whole.Store(info.Err == nil) },
	})
	request, err := http.NewRequestWithContext(ctx, r.Method, o.base.String(), bytes.NewReader(r.Data))
	if err != nil {
		return nil, err
	}
	request.URL, request.Header = o.url(to), r.Header.Clone()
	if r.Stream != nil {
		request.Body, request.GetBody, request.ContentLength = io.NopCloser(requestBody{r.Stream, c}), nil, r.Length
	} else {
		request.Header.Del("Expect")
	}
	if password, _ := o.credentials.Password(); o.credentials != nil {
		request.SetBasicAuth(o.credentials.Username(), password)
	}
	if IsSafe(r.Method, r.Header) && request.Header["Idempotency-Key"] == nil {
		// The empty key tells the transport that the request may be repeated on a fresh connection.
		request.Header["Idempotency-Key"] = nil
	}
	transport := o.transport
	if bindsConnection(r.Header) {
		transport = o.lone
	}
	o.Requests.Add(1)
	response, err := transport.RoundTrip(request)
	switch _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); {
	case err == nil:
		return response, nil
	case untrusted:
		return nil, errUntrusted
	case !c.begun.Load() && errors.Is(context.Cause(c.ctx), errLeft):
		return nil, errLeft
	case !c.begun.Load():
		return nil, ErrUnreachable
	case !c.whole.Load():
		return nil, ErrIncomplete
	}
	return nil, c.failure()
}

func (c *call) failure() error {
	if errors.Is(context.Cause(c.ctx), ErrSilent) {
		return ErrSilent
	}
	return ErrBroken
}

type requestBody struct {
	io.Reader
	call *call
}

func (b requestBody) Read(p []byte) (int, error) {
	b.call.silence.Stop()
	defer b.call.await()
	return b.Reader.Read(p)
}

type responseBody struct {
	io.ReadCloser
	call *call
}

func (b *responseBody) Read(p []byte) (int, error) {
	b.call.await()
	n, err := b.ReadCloser.Read(p)
	if b.call.silence.Stop(); err != nil && !errors.Is(err, io.EOF) {
		err = b.call.failure()
	}
	return n, err
}

func (b *responseBody) Close() error {
	defer b.call.end()
	return b.ReadCloser.Close()
}

// inflated undoes a response's gzip.
type inflated struct {
	io.ReadCloser
	gzip *gzip.Reader
}

func (b *inflated) Read(p []byte) (n int, err error) {
	if b.gzip == nil {
		if b.gzip, err = gzip.NewReader(b.ReadCloser); err != nil {
			return 0, ErrBroken
		}
	}
	if n, err = b.gzip.Read(p); err != nil && !errors.Is(err, io.EOF) && !IsOutage(err) {
		err = ErrBroken
	}
	return n, err
}
