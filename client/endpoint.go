package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/coder/websocket"
	fast "github.com/go-json-experiment/json"
	v1 "github.com/go-json-experiment/json/v1"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

const connectTimeout = 3 * time.Second

var (
	// errNoReply marks a request that may or may not have reached the server.
	errNoReply      = errors.New("no reply from the server")
	errOtherStorage = errors.New("wrong storage")
)

// isRefusal reports whether a connection failed for a reason that waiting will not mend.
func isRefusal(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted || errors.Is(err, errOtherStorage) || errors.Is(err, tidemark.ErrUnauthorized) || errors.Is(err, tidemark.ErrForbidden)
}

// endpoint is one IP address of a server, so that a stream and its requests reach the same node.
type endpoint struct {
	url    string
	web    *http.Client
	header http.Header
}

func (c *Client) endpoints(ctx context.Context, server *url.URL) ([]endpoint, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupHost(ctx, server.Hostname())
	endpoints := make([]endpoint, len(addresses))
	for i, address := range addresses {
		dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
			return (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, network, net.JoinHostPort(address, cmp.Or(server.Port(), server.Scheme)))
		}
		endpoints[i] = endpoint{server.String(), &http.Client{Transport: &http.Transport{
			DialContext: dial, TLSClientConfig: c.options.TLS, MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute,
			DisableCompression: true, ReadBufferSize: 64 << 10, WriteBufferSize: 64 << 10,
		}}, http.Header{}}
		if c.options.Token != "" {
			endpoints[i].header.Set("Authorization", "Bearer "+c.options.Token)
		}
	}
	return endpoints, err
}

// stream is an open invalidation stream.
type stream struct {
	conn  *websocket.Conn
	hello wire.Message
}

func (e endpoint) openStream(ctx context.Context, query url.Values) (stream, error) {
	// A node may take a while to begin a replay, but one that is silent must not keep the others waiting long.
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, response, err := websocket.Dial(ctx, e.url+"/v1/invalidations/stream?"+query.Encode(), &websocket.DialOptions{HTTPClient: e.web, HTTPHeader: e.header})
	if err != nil {
		if response != nil && response.StatusCode >= http.StatusBadRequest {
			return stream{}, problem(response)
		}
		return stream{}, fmt.Errorf("%w at %s: %w", errNoReply, e.url, cmp.Or(errors.Unwrap(errors.Unwrap(err)), err))
	}
	conn.SetReadLimit(-1)
	s := stream{conn: conn}
	if s.hello, err = s.read(ctx); err == nil && (s.hello.Greeting == nil || s.hello.LastTID == nil) {
		err = fmt.Errorf("%s is not a Tidemark server", e.url)
	}
	if err != nil {
		_ = conn.CloseNow()
	}
	return s, err
}

// read gives up on a peer that has missed two heartbeats.
func (s stream) read(ctx context.Context) (m wire.Message, err error) {
	if s.hello.Greeting != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Duration(2*s.hello.HeartbeatMS)*time.Millisecond+time.Second)
		defer cancel()
	}
	_, data, err := s.conn.Read(ctx)
	if err != nil {
		return m, fmt.Errorf("%w: %w", errNoReply, err)
	}
	err = fast.Unmarshal(data, &m)
	return m, err
}

// request is a call of the API.
type request struct {
	method, path string
	query        url.Values
	header       http.Header
	body         io.Reader
	// attached are values to follow a JSON body as they are.
	attached [][]byte
}

func (r *request) attach(writes []wire.Write) {
	for i := range writes {
		r.attached = append(r.attached, writes[i].Attachment)
	}
}

func keyPath(route string, key tidemark.Key) string { return route + url.PathEscape(string(key)) }

// do returns a response of any status. Its body must be closed, and fails if the session ends.
func (s *session) do(ctx context.Context, r request) (*http.Response, error) {
	bound, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(s.life, cancel)
	release := func() {
		stop()
		cancel()
	}
	sent, err := http.NewRequestWithContext(bound, r.method, s.url+r.path+"?"+r.query.Encode(), r.body)
	if err != nil {
		release()
		return nil, err
	}
	maps.Copy(sent.Header, s.header)
	maps.Copy(sent.Header, r.header)
	response, err := s.web.Do(sent)
	if err != nil {
		release()
		return nil, noReply(ctx, err)
	}
	response.Body = releasing{response.Body, release}
	return response, nil
}

func noReply(ctx context.Context, err error) error {
	return cmp.Or(ctx.Err(), fmt.Errorf("%w: %w", errNoReply, err))
}

type releasing struct {
	io.ReadCloser
	release func()
}

func (r releasing) Close() error {
	defer r.release()
	return r.ReadCloser.Close()
}

// problem reads an error reply. One that is not Tidemark's is a proxy's, and says nothing of the outcome.
func problem(response *http.Response) error {
	reply := wire.Problem{Error: new(tidemark.Error)}
	if data, _ := io.ReadAll(response.Body); json.Unmarshal(data, &reply) != nil || reply.Code == "" {
		return fmt.Errorf("%w: got %s", errNoReply, response.Status)
	}
	return reply.Error
}

// call makes a request whose reply is JSON.
func call[T any](ctx context.Context, s *session, r request) (reply T, err error) {
	response, err := s.do(ctx, r)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		return reply, problem(response)
	}
	if err := fast.UnmarshalRead(response.Body, &reply); err != nil {
		return reply, noReply(ctx, err)
	}
	return reply, nil
}

// post makes a request whose body and reply are JSON.
func post[T, B any](ctx context.Context, s *session, r request, body B) (reply T, err error) {
	data, err := fast.Marshal(body, omitEmptyAsInV1)
	if err != nil {
		return reply, tidemark.ErrInvalidRequest.Errorf("the request cannot be sent as JSON: %v", err)
	}
	if r.attached != nil {
		r.header.Set(wire.HeaderJSONLength, strconv.Itoa(len(data)))
		data = bytes.Join(append([][]byte{data}, r.attached...), nil)
	}
	r.method, r.body = cmp.Or(r.method, http.MethodPost), bytes.NewReader(data)
	return call[T](ctx, s, r)
}

var omitEmptyAsInV1 = v1.OmitEmptyWithLegacySemantics(true)

// fresh returns the parameters that keep a read from being older than, or foreign to, what the client knows.
func (t ticket) fresh() url.Values {
	return url.Values{"known_tid": {t.cursor.String()}, "min_tid": {t.committed.String()}}
}
