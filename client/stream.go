package client

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	fast "github.com/go-json-experiment/json"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// stream is an open invalidation stream: a websocket or, where none gets through, server-sent events, or else long-polls.
type stream struct {
	hello  wire.Message
	socket *websocket.Conn
	events *bufio.Reader
	body   io.Closer
	// polls takes over from events that end early because they were asked to.
	polls *polls
	// text holds the last message. longest, if set, bounds its size.
	text    bytes.Buffer
	longest int64

	life context.Context
	end  context.CancelCauseFunc
	// listened is when the wait for a message began, and heard that or when bytes last arrived.
	listened, heard moment
	// After quiet without any while waiting, watchdog ends the stream.
	quiet    atomic.Int64
	waiting  atomic.Bool
	watchdog *time.Timer
	// pings has a websocket asked for a sign of life after each third of that.
	pings atomic.Bool
}

// openStream returns a stream that has said hello. ctx governs opening it; it lasts until life ends
// or it is closed. If brief, server-sent events are to end once they have caught up, and long-polls to follow.
// hello is how long it may be silent at first.
func (e endpoint) openStream(ctx, life context.Context, query url.Values, brief bool, hello time.Duration) (_ *stream, err error) {
	s := new(stream)
	s.life, s.end = context.WithCancelCause(life)
	defer context.AfterFunc(ctx, func() { s.end(noReply("%s: %v", e.url, context.Cause(ctx))) })()
	s.watchdog = time.AfterFunc(time.Hour, func() { s.look(e.url) })
	s.quiet.Store(int64(hello))
	s.listen()
	if brief {
		s.polls = &polls{endpoint: e, stream: s, query: url.Values{}}
		maps.Copy(s.polls.query, query)
		e.header = maps.Clone(e.header)
		e.header.Set(wire.HeaderBrief, "1")
	}
	if err = e.connect(s, e.url+"/v1/invalidations/stream?"+query.Encode()); err == nil {
		if s.hello, err = s.read(); err == nil && (s.hello.Greeting == nil || s.hello.LastTID == nil) {
			err = noReply("%s is not a Tidemark server", e.url)
		}
	}
	if err != nil {
		err = cmp.Or(context.Cause(s.life), err)
		s.close()
		return nil, err
	}
	s.quiet.Store(int64(time.Duration(2*s.hello.HeartbeatMS)*time.Millisecond + time.Second))
	return s, nil
}

func (e endpoint) connect(s *stream, address string) error {
	web := *e.web
	web.Transport = eventsTaker{e.web.Transport, s}
	socket, response, err := websocket.Dial(s.life, address, &websocket.DialOptions{HTTPClient: &web, HTTPHeader: e.header,
		OnPongReceived: func(context.Context, []byte) { s.heard.mark() }})
	failure, failed := errors.AsType[*net.OpError](err)
	switch {
	case err == nil:
		s.socket, s.polls = socket, nil
		socket.SetReadLimit(-1)
		return nil
	case s.events != nil:
		return nil
	case response != nil && isNodesProblem(response):
		// A proxy that passes on half of a handshake makes it an invalid request.
		if err := problem(response); !errors.Is(err, tidemark.ErrInvalidRequest) {
			return err
		}
	case isRefusal(err) || failed && failure.Op == "dial":
		return unreached(e.url, err)
	}
	if response, err = e.get(s.life, &web, address); err != nil {
		return err
	}
	defer response.Body.Close()
	if s.events == nil {
		return problem(response)
	}
	return nil
}

// get makes one request on behalf of a stream, whose own watchdog bounds it.
func (e endpoint) get(ctx context.Context, web *http.Client, address string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	request.Header = e.header
	response, err := web.Do(request)
	if err != nil {
		return nil, unreached(e.url, err)
	}
	return response, nil
}

func unreached(server string, err error) error {
	return fmt.Errorf("%w at %s: %w", errNoReply, server, withoutURL(err))
}

// eventsTaker hands a reply that is server-sent events to a stream. A node answers so
// to a websocket's handshake if a proxy has dropped its Upgrade header.
type eventsTaker struct {
	http.RoundTripper
	stream *stream
}

func (t eventsTaker) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := t.RoundTripper.RoundTrip(r)
	if err == nil && response.StatusCode == http.StatusOK && strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream") {
		t.stream.events, t.stream.body = bufio.NewReader(arrivals{response.Body, &t.stream.heard}), response.Body
		response.Body = http.NoBody
	}
	return response, err
}

// arrivals marks each arrival of bytes, so that a long message on a slow link is not taken for silence.
type arrivals struct {
	io.Reader
	heard *moment
}

func (a arrivals) Read(p []byte) (int, error) {
	// A websocket fills the whole buffer before it returns.
	n, err := a.Reader.Read(p[:min(len(p), 4<<10)])
	if n > 0 {
		a.heard.mark()
	}
	return n, err
}

var errTurnedReadOnly = errors.New("a read-only node has answered in place of a writable one")

// outranks reports whether a reply proves nothing about the stream, because a balancer has sent the request to a node that may lag.
func (s *stream) outranks(readOnly bool) bool { return readOnly && !s.hello.ReadOnly }

// insist gives up on a websocket that does not answer pings for a time, if heartbeats would take longer.
func (s *stream) insist(quiet time.Duration) {
	if s.socket != nil && int64(quiet) < s.quiet.Load() {
		s.quiet.Store(int64(quiet))
		s.pings.Store(true)
	}
}

func (s *stream) listen() {
	s.heard.mark()
	s.listened.mark()
	s.waiting.Store(true)
	s.watchdog.Reset(time.Duration(s.quiet.Load()) / 3)
}

func (s *stream) look(server string) {
	quiet, silent := time.Duration(s.quiet.Load()), now()-s.heard.get()
	if !s.waiting.Load() {
		return
	} else if silent >= quiet {
		s.end(silentFor(server, quiet))
		return
	}
	if s.watchdog.Reset(min(quiet/3, quiet-silent)); s.pings.Load() && silent > quiet/4 {
		_ = s.socket.Ping(s.life)
	}
}

// read gives up on a peer that has missed two heartbeats.
func (s *stream) read() (m wire.Message, err error) {
	s.listen()
	defer s.waiting.Store(false)
	if s.polls != nil && s.polls.begun {
		m, err = s.polls.next()
	} else if m, err = s.message(); s.polls != nil {
		m, err = s.polls.follow(m, err)
	}
	if err != nil {
		return m, cmp.Or(context.Cause(s.life), noReply("the stream broke: %v", err))
	}
	return m, nil
}

func (s *stream) message() (m wire.Message, err error) {
	data, err := s.next()
	if err == nil {
		err = fast.Unmarshal(data, &m)
	}
	return m, err
}

// next returns a message's text, which is valid until the next call.
func (s *stream) next() ([]byte, error) {
	if s.text.Reset(); s.text.Cap() > keptText {
		s.text = bytes.Buffer{}
	}
	if s.socket != nil {
		_, message, err := s.socket.Reader(s.life)
		if err == nil {
			_, err = s.text.ReadFrom(s.bounded(arrivals{message, &s.heard}))
		}
		return s.text.Bytes(), err
	}
	for {
		part, err := s.events.ReadSlice('\n')
		if s.text.Write(part); errors.Is(err, bufio.ErrBufferFull) {
			if err = s.allow(int64(s.text.Len())); err == nil {
				continue
			}
		}
		if data, isData := bytes.CutPrefix(s.text.Bytes(), []byte("data:")); isData || err != nil {
			return data, err
		}
		s.text.Reset()
	}
}

// keptText is the largest buffer that a stream keeps between messages.
const keptText = 256 << 10

var errLongMessage = errors.New("a message is too long")

// allow ends the stream if a message has grown past its limit.
func (s *stream) allow(size int64) error {
	if s.longest > 0 && size > s.longest {
		s.end(errLongMessage)
		return errLongMessage
	}
	return nil
}

// bounded holds the reader of one message to the stream's limit.
func (s *stream) bounded(message io.Reader) io.Reader { return &boundedMessage{in: message, stream: s} }

type boundedMessage struct {
	in     io.Reader
	stream *stream
	size   int64
}

func (b *boundedMessage) Read(p []byte) (int, error) {
	n, err := b.in.Read(p)
	b.size += int64(n)
	return n, cmp.Or(b.stream.allow(b.size), err)
}

func (s *stream) transport() string {
	switch {
	case s.socket != nil:
		return "websocket"
	case s.polls != nil:
		return "long-poll"
	}
	return "server-sent events"
}

func (s *stream) close() {
	s.end(nil)
	s.waiting.Store(false)
	s.watchdog.Stop()
	if s.socket != nil {
		_ = s.socket.CloseNow()
	} else if s.body != nil {
		_ = s.body.Close()
	}
}
