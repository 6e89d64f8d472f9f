package dav

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
)

const maxMultistatus = 128 << 20

var (
	// ErrDown marks an origin that cannot be reached, or answers 5xx.
	ErrDown = tidemark.ErrBadOrigin.Errorf("the origin does not answer, or answers with a server error: try again later")
	errBusy = tidemark.ErrOverloaded.Errorf("this node is at its --origin-max-requests: try again shortly")
)

// Origin is the one WebDAV server that a node contacts.
type Origin struct {
	// base has no credentials and no final slash.
	base        *url.URL
	credentials *url.Userinfo
	transport   *http.Transport
	timeout     time.Duration
	slots       chan struct{}
	// Requests counts those sent.
	Requests atomic.Uint64
}

// NewOrigin checks the settings. Its errors never quote the URL, which may hold a password.
func NewOrigin(config settings.Gateway) (*Origin, error) {
	base, err := url.Parse(strings.TrimRight(strings.TrimSpace(config.Origin), "/"))
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" || base.RawQuery+base.Fragment != "" {
		return nil, errors.New("--origin is not a URL like https://dav.example/files")
	}
	o := &Origin{base: base, credentials: base.User, timeout: config.OriginTimeout, slots: make(chan struct{}, config.OriginMaxRequests)}
	if base.User = nil; config.OriginUser != "" {
		o.credentials = url.UserPassword(config.OriginUser, config.OriginPassword)
	}
	o.transport = &http.Transport{
		DialContext: (&net.Dialer{Timeout: o.timeout}).DialContext, TLSHandshakeTimeout: o.timeout,
		MaxIdleConnsPerHost: config.OriginMaxRequests, IdleConnTimeout: 2 * time.Second, DisableCompression: true,
	}
	if config.OriginCA != "" {
		roots, err := settings.ReadAuthorities("--origin-ca", config.OriginCA)
		if err != nil {
			return nil, err
		}
		o.transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	return o, nil
}

// Close drops idle connections.
func (o *Origin) Close() { o.transport.CloseIdleConnections() }

// Do sends a request with the origin's own credentials. The only redirect it follows
// is to the same path with a final slash. It gives up when nothing moves for the timeout.
func (o *Origin) Do(request *http.Request) (*http.Response, error) {
	select {
	case o.slots <- struct{}{}:
	case <-time.After(o.timeout):
		return nil, errBusy
	case <-request.Context().Done():
		return nil, request.Context().Err()
	}
	ctx, cancel := context.WithCancel(request.Context())
	stalled := time.AfterFunc(o.timeout, cancel)
	moved := func() { stalled.Reset(o.timeout) }
	release := sync.OnceFunc(func() {
		stalled.Stop()
		cancel()
		<-o.slots
	})
	request = request.WithContext(ctx)
	if password, _ := o.credentials.Password(); o.credentials != nil {
		request.SetBasicAuth(o.credentials.Username(), password)
	}
	if request.Body != nil && request.GetBody == nil {
		request.Body = watched{request.Body, moved, func() {}}
	}
	o.Requests.Add(1)
	response, err := o.transport.RoundTrip(request)
	if err == nil && response.StatusCode/100 == 3 && (request.Body == nil || request.GetBody != nil) {
		if to, bad := response.Location(); bad == nil && to.Path == request.URL.Path+"/" {
			_ = response.Body.Close()
			request = request.Clone(ctx)
			if request.URL.Path, request.URL.RawPath = to.Path, escapePath(to.Path); request.GetBody != nil {
				request.Body, _ = request.GetBody()
			}
			o.Requests.Add(1)
			response, err = o.transport.RoundTrip(request)
		}
	}
	if err != nil {
		release()
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			return nil, tidemark.ErrBadOrigin.Errorf("the origin's certificate is not trusted: give its authority as --origin-ca")
		}
		return nil, ErrDown
	}
	response.Body = watched{response.Body, moved, release}
	if response.StatusCode == http.StatusUnauthorized {
		_ = response.Body.Close()
		return nil, tidemark.ErrBadOrigin.Errorf("the origin refuses this node's credentials: check --origin-user and --origin-password")
	}
	return response, nil
}

type watched struct {
	io.ReadCloser
	moved, closed func()
}

func (w watched) Read(p []byte) (int, error) {
	defer w.moved()
	return w.ReadCloser.Read(p)
}

func (w watched) Close() error {
	defer w.closed()
	return w.ReadCloser.Close()
}

// Refusal returns the error for a status that was not the one hoped for.
func Refusal(status int) error {
	switch {
	case status == http.StatusNotFound || status == http.StatusGone:
		return ErrMissing
	case status == http.StatusBadRequest:
		return tidemark.ErrInvalidRequest.Errorf("the origin refuses this path")
	case status == http.StatusForbidden:
		return tidemark.ErrForbidden.Errorf("the origin forbids this")
	case status >= http.StatusInternalServerError:
		return ErrDown
	}
	return tidemark.ErrBadOrigin.Errorf("the origin answered %d", status)
}

// ErrMissing is the origin's 404.
var ErrMissing = tidemark.ErrNotFound.Errorf("the origin has no such resource")

// Find returns, by id, the properties of a resource and, if deep, of its children:
// those of allprop and the named ones.
func (o *Origin) Find(ctx context.Context, id string, deep bool, names []string) (map[string]map[string]string, error) {
	found := map[string]map[string]string{}
	if err := o.propfind(ctx, id, deep, "<D:allprop/>", found); err != nil {
		return nil, err
	}
	for member := range found {
		if found[id] == nil || member != id && (!deep || path.Dir(member) != id) {
			return nil, tidemark.ErrBadOrigin.Errorf("the origin's listing of %q lacks it, or holds more than its children", id)
		}
	}
	if len(found) == 0 {
		return nil, tidemark.ErrBadOrigin.Errorf("the origin's listing of %q is empty", id)
	}
	omitted, wanted := map[string][]string{}, ""
	for _, name := range names {
		lacking := false
		for member, properties := range found {
			if _, has := properties[name]; !has {
				omitted[member], lacking = append(omitted[member], name), true
			}
		}
		if lacking {
			wanted += element(unclark(name), "", "")
		}
	}
	if wanted == "" {
		return found, nil
	}
	named := map[string]map[string]string{}
	if err := o.propfind(ctx, id, deep, "<D:prop>"+wanted+"</D:prop>", named); err != nil {
		return nil, err
	}
	for member, names := range omitted {
		maps.Copy(found[member], named[member])
		found[member][Asked] = strings.Join(names, "\n")
	}
	return found, nil
}

func (o *Origin) propfind(ctx context.Context, id string, deep bool, what string, found map[string]map[string]string) error {
	body := `<?xml version="1.0" encoding="utf-8"?><D:propfind xmlns:D="DAV:">` + what + `</D:propfind>`
	request, err := http.NewRequestWithContext(ctx, "PROPFIND", o.URL(id, false), bytes.NewReader([]byte(body)))
	if err != nil {
		return err
	}
	// The empty key tells the transport that the request is safe to repeat on a fresh connection.
	request.Header = http.Header{"Depth": {"0"}, "Content-Type": {"application/xml; charset=utf-8"}, "Idempotency-Key": nil}
	if deep {
		request.Header.Set("Depth", "1")
	}
	response, err := o.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusMultiStatus {
		return Refusal(response.StatusCode)
	}
	data, err := io.ReadAll(io.LimitReader(response.Body, maxMultistatus))
	if err == nil {
		// Relative hrefs are relative to the collection.
		asked, _ := url.Parse(o.URL(id, deep))
		err = o.readMultistatus(data, asked, found)
	}
	if err != nil {
		return tidemark.ErrBadOrigin.Errorf("the origin's reply about %q is truncated or malformed: %v", id, err)
	}
	return nil
}
