package testnode

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"testing"

	"github.com/coder/websocket"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Stream is a websocket subscriber. It fails the test if tids ever go backwards.
type Stream struct {
	t     testing.TB
	Conn  *websocket.Conn
	Hello wire.Message
	// Cursor is where to resume from.
	Cursor tidemark.TID
	syncs  int64
}

// Subscribe opens a stream with a query string, and reads its hello.
func (c Client) Subscribe(query string) *Stream {
	c.t.Helper()
	options := &websocket.DialOptions{HTTPClient: c.HTTP}
	if c.Token != "" {
		options.Subprotocols = []string{wire.Subprotocol, wire.TokenSubprotocol + c.Token}
	}
	conn, _, err := websocket.Dial(context.Background(), c.URL+"/v1/invalidations/stream?"+query, options)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = conn.CloseNow() })
	s := &Stream{t: c.t, Conn: conn}
	if s.Hello = s.Next(); s.Hello.Type != wire.TypeHello {
		c.t.Fatalf("the stream began with %q", s.Hello.Type)
	}
	return s
}

// Read returns the next message, or why there is none.
func (s *Stream) Read() (m wire.Message, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	_, data, err := s.Conn.Read(ctx)
	if err != nil {
		return m, err
	}
	var generic map[string]any
	if err := errors.Join(json.Unmarshal(data, &m), json.Unmarshal(data, &generic)); err != nil {
		return m, err
	}
	if err := Specification().Components.Schemas["StreamMessage"].Value.VisitJSON(generic); err != nil {
		s.t.Errorf("a message breaks the OpenAPI file: %v", err)
	}
	for _, t := range m.Transactions {
		if t.TID <= s.Cursor {
			s.t.Errorf("transaction %d came after the cursor had reached %d", t.TID, s.Cursor)
		}
		s.Cursor = t.TID
	}
	if m.TID != nil && !m.More {
		if *m.TID < s.Cursor && m.Type != wire.TypeSnapshot {
			s.t.Errorf("bookmark %d is behind the cursor %d", *m.TID, s.Cursor)
		}
		s.Cursor = *m.TID
	}
	return m, nil
}

// Next returns the next message.
func (s *Stream) Next() wire.Message {
	s.t.Helper()
	m, err := s.Read()
	if err != nil {
		s.t.Fatal(err)
	}
	return m
}

// Sync returns the transactions that come before the answer to a sync.
func (s *Stream) Sync() (transactions []tidemark.Transaction) {
	s.t.Helper()
	s.syncs++
	if err := s.Conn.Write(context.Background(), websocket.MessageText, fmt.Appendf(nil, `{"type":"sync","id":%d}`, s.syncs)); err != nil {
		s.t.Fatal(err)
	}
	for {
		m := s.Next()
		if transactions = append(transactions, m.Transactions...); m.ID != nil && *m.ID == s.syncs {
			return transactions
		}
	}
}

// End reads until the server closes the stream, and returns the reset it sent, if any.
func (s *Stream) End() (reason tidemark.Reason, status websocket.StatusCode) {
	for {
		m, err := s.Read()
		if err != nil {
			return reason, websocket.CloseStatus(err)
		}
		reason = m.Reason
	}
}
