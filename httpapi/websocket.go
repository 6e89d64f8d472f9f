package httpapi

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/coder/websocket"
	strict "github.com/go-json-experiment/json"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

var errNotSync = tidemark.ErrInvalidRequest.Errorf(`a client may send only {"type":"sync","id":INTEGER}`)

// socket is a stream as a websocket.
type socket struct {
	conn     *websocket.Conn
	requests chan wire.Message
	// stalled closes the connection if a write takes too long. One timer serves
	// all writes, which is cheaper than a context for each.
	stalled *time.Timer
	timeout time.Duration
	cancel  context.CancelCauseFunc
	reading chan struct{}
}

// openWebsocket upgrades the connection. The context it returns also ends when the client leaves.
func (x *exchange) openWebsocket(ctx context.Context) (context.Context, transport, error) {
	handshake := &heldWriter{exchange: x}
	// checkOrigin has already applied this server's own rules.
	conn, err := websocket.Accept(upgrader{handshake}, x.request,
		&websocket.AcceptOptions{InsecureSkipVerify: true, Subprotocols: []string{wire.Subprotocol}})
	if err != nil {
		return nil, nil, locate("the websocket handshake", err)
	}
	conn.SetReadLimit(1 << 10)
	s := &socket{conn: conn, requests: make(chan wire.Message), timeout: x.api.limits.StallTimeout, reading: make(chan struct{})}
	s.stalled = time.AfterFunc(s.timeout, func() { _ = conn.CloseNow() })
	ctx, s.cancel = context.WithCancelCause(ctx)
	go func() {
		defer close(s.reading)
		s.cancel(s.read(ctx))
	}()
	return ctx, s, nil
}

// upgrader lets a switch of protocols through, and holds back the library's plain-text refusals.
type upgrader struct{ *heldWriter }

func (u upgrader) WriteHeader(status int) {
	if u.held = status; status == http.StatusSwitchingProtocols {
		u.exchange.WriteHeader(status)
	}
}

func (s *socket) read(ctx context.Context) error {
	for {
		// Ending a read's context would drop the connection before close could say why.
		_, data, err := s.conn.Read(context.Background())
		if err != nil {
			return err
		}
		var request wire.Message
		if strict.Unmarshal(data, &request, rejectUnknown) != nil || request.Type != wire.TypeSync {
			return errNotSync
		}
		select {
		case s.requests <- request:
		case <-ctx.Done():
			return nil
		}
	}
}

// framePart is how much of a message a client must read within the stall timeout.
const framePart = 64 << 10

func (s *socket) send(message []byte, _ *tidemark.TID) error {
	if len(message) <= framePart {
		return s.inTime(func() error { return s.conn.Write(context.Background(), websocket.MessageText, message) })
	}
	w, err := s.begin(nil)
	if err == nil {
		_, err = w.Write(message)
	}
	if err != nil {
		return err
	}
	return w.Close()
}

func (s *socket) inTime(write func() error) error {
	s.stalled.Reset(s.timeout)
	defer s.stalled.Stop()
	return write()
}

func (s *socket) begin(*tidemark.TID) (io.WriteCloser, error) {
	w, err := s.conn.Writer(context.Background(), websocket.MessageText)
	return longMessage{s, w}, err
}

type longMessage struct {
	socket *socket
	frames io.WriteCloser
}

func (m longMessage) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, framePart) {
		if err := m.socket.inTime(func() error { _, err := m.frames.Write(part); return err }); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (m longMessage) Close() error { return m.socket.inTime(m.frames.Close) }

func (s *socket) syncs() <-chan wire.Message { return s.requests }

func (s *socket) close(cause error) {
	s.cancel(cause)
	s.stalled.Stop()
	if known, ok := errors.AsType[*tidemark.Error](cause); ok {
		status, reason := websocket.StatusTryAgainLater, string(known.Code)
		switch {
		case known == errDraining:
			status = websocket.StatusGoingAway
		case known == errNotSync:
			status, reason = websocket.StatusPolicyViolation, known.Detail
		case known.Code == tidemark.ErrUnauthorized:
			status = websocket.StatusPolicyViolation
		case known.Code == tidemark.ErrVerifyRequired:
			status = websocket.StatusNormalClosure
		}
		_ = s.conn.Close(status, reason)
	}
	_ = s.conn.CloseNow()
	<-s.reading
}
