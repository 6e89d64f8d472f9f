package wire

import "github.com/tidemark-db/tidemark"

// Source names the rule that granted a replay.
type Source string

// The rules that grant a replay.
const (
	SourceQueue Source = "queue"
	SourceAge   Source = "age"
)

// Replay answers GET /v1/invalidations.
type Replay struct {
	Source       Source                 `json:"source"`
	LastTID      tidemark.TID           `json:"last_tid"`
	More         bool                   `json:"more"`
	Transactions []tidemark.Transaction `json:"transactions"`
	ReadOnly     bool                   `json:"read_only,omitempty"`
}

// VerifyRequest is the body of POST /v1/verify.
type VerifyRequest struct {
	Entries []Read `json:"entries"`
	// Space defaults to objects.
	Space tidemark.Space `json:"space,omitempty"`
}

// Verified answers POST /v1/verify.
type Verified struct {
	AsOf  tidemark.TID   `json:"as_of"`
	Stale []tidemark.Key `json:"stale"`
}

// Subprotocol is the websocket subprotocol. A browser, which cannot set
// headers, offers it together with TokenSubprotocol followed by its token.
const (
	Subprotocol      = "tidemark"
	TokenSubprotocol = "tidemark.token."
)

// HeaderBrief has server-sent events end after their first bookmark, which gets them
// through a proxy that passes on only whole replies. A websocket is not affected.
const HeaderBrief = "Tidemark-Brief"

// MessageType tells the messages of the invalidation stream apart.
type MessageType string

// The types of message. Only sync goes from client to server.
const (
	TypeHello      MessageType = "hello"
	TypeInvalidate MessageType = "invalidate"
	TypeBookmark   MessageType = "bookmark"
	TypeReset      MessageType = "reset"
	TypeSnapshot   MessageType = "snapshot"
	TypeSync       MessageType = "sync"
)

// Message is any message of the invalidation stream.
type Message struct {
	Type MessageType `json:"type"`
	// Greeting comes with hello.
	*Greeting
	// LastTID comes with hello and reset.
	LastTID *tidemark.TID `json:"last_tid,omitempty"`
	// Transactions comes with invalidate.
	Transactions []tidemark.Transaction `json:"transactions,omitempty"`
	// TID comes with bookmark and snapshot.
	TID *tidemark.TID `json:"tid,omitempty"`
	// ID comes with sync, and with the bookmark that answers it.
	ID *int64 `json:"id,omitempty"`
	// Reason comes with reset.
	Reason tidemark.Reason `json:"reason,omitempty"`
	// More and Objects come with snapshot.
	More    bool             `json:"more,omitempty"`
	Objects []SnapshotObject `json:"objects,omitempty"`
}

// SnapshotObject is a key as it was at a snapshot's tid.
type SnapshotObject struct {
	Key tidemark.Key `json:"key"`
	TID tidemark.TID `json:"tid"`
	tidemark.Content
}

// Greeting describes the node at the other end of a stream.
type Greeting struct {
	StoreID  string `json:"store_id"`
	Name     string `json:"name"`
	ReadOnly bool   `json:"read_only"`
	// HeartbeatMS is the longest the stream stays silent while it works.
	HeartbeatMS int64 `json:"heartbeat_ms"`
	// Prefix is what the caller is limited to, and Clock the database's time. An older node tells neither.
	Prefix *string      `json:"prefix,omitempty"`
	Clock  tidemark.TID `json:"clock,omitempty"`
	// Source is set if a replay follows.
	Source Source `json:"source,omitempty"`
}
