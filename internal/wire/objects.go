// Package wire holds the JSON bodies and header names of the HTTP API, so that
// the server and the Go client cannot disagree about them.
package wire

import (
	"encoding/json"
	"time"

	"github.com/tidemark-db/tidemark"
)

// Headers of the API.
const (
	HeaderTID            = "Tidemark-Tid"
	HeaderNextTID        = "Tidemark-Next-Tid"
	HeaderAsOf           = "Tidemark-As-Of"
	HeaderLease          = "Tidemark-Lease"
	HeaderIdempotencyKey = "Idempotency-Key"
	// HeaderJSONLength tells where a commit's JSON ends and its attached values begin.
	HeaderJSONLength = "Tidemark-Json-Length"
	// HeaderKey repeats the key in a request's path, percent-encoded, out of the reach of
	// proxies. The reply then has it too and, if it is about a revision, HeaderSize.
	HeaderKey  = "Tidemark-Key"
	HeaderSize = "Tidemark-Size"
)

// Problem is the body of every error reply (RFC 9457).
type Problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	*tidemark.Error
}

// Written answers PUT and DELETE of an object.
type Written struct {
	Key   tidemark.Key `json:"key"`
	TID   tidemark.TID `json:"tid"`
	Lease string       `json:"lease,omitempty"`
}

// Before is a "before" bound in a JSON body: a tid, a time or a date.
type Before tidemark.TID

// UnmarshalJSON reads what [tidemark.ParseBefore] does.
func (b *Before) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	var text string
	if len(data) < 2 || data[0] != '"' {
		text = string(data)
	} else if err := json.Unmarshal(data, &text); err != nil {
		return err
	}
	tid, err := tidemark.ParseBefore(text)
	*b = Before(tid)
	return err
}

// LoadRequest is the body of POST /v1/load.
type LoadRequest struct {
	Keys   []tidemark.Key `json:"keys"`
	Before Before         `json:"before,omitempty"`
	// MaxSize leaves out the values that are larger.
	MaxSize *int64 `json:"max_size,omitempty"`
}

// Loaded answers POST /v1/load, with one object per key in the order asked.
type Loaded struct {
	AsOf    tidemark.TID `json:"as_of"`
	Objects []Object     `json:"objects"`
}

// Object is a revision with its value, or an absence.
type Object struct {
	tidemark.Revision
	// Code is not_found or deleted for an absence.
	Code tidemark.Code `json:"code,omitempty"`
	// Omitted marks a value left out for exceeding MaxSize.
	Omitted bool   `json:"omitted,omitempty"`
	Value   []byte `json:"base64,omitzero"`
}

// Listing answers GET /v1/objects.
type Listing struct {
	Objects []tidemark.Revision `json:"objects"`
	// Prefixes is present only with a delimiter.
	Prefixes   []string     `json:"prefixes,omitzero"`
	AsOf       tidemark.TID `json:"as_of"`
	NextCursor string       `json:"next_cursor,omitempty"`
}

// ValueListing is a Listing that was asked for with values=true.
type ValueListing struct {
	Objects    []Listed     `json:"objects"`
	Prefixes   []string     `json:"prefixes,omitzero"`
	AsOf       tidemark.TID `json:"as_of"`
	NextCursor string       `json:"next_cursor,omitempty"`
}

// Listed is a revision with its value: as Text if that is UTF-8, else as Base64. It has neither if the value is above max_size, or erased.
type Listed struct {
	tidemark.Revision
	Erased bool    `json:"erased,omitempty"`
	Text   *string `json:"text,omitempty"`
	Base64 Bytes   `json:"base64,omitzero"`
}

// Usage answers GET /v1/usage.
type Usage struct {
	Keys int64        `json:"keys"`
	Size int64        `json:"size"`
	AsOf tidemark.TID `json:"as_of"`
}

// History answers GET /v1/history/{key}, newest first.
type History struct {
	Revisions  []HistoryEntry `json:"revisions"`
	AsOf       tidemark.TID   `json:"as_of"`
	NextCursor string         `json:"next_cursor,omitempty"`
}

// HistoryEntry is a revision with the record of the transaction that wrote it.
type HistoryEntry struct {
	tidemark.Revision
	Time        time.Time       `json:"time"`
	User        string          `json:"user"`
	Description string          `json:"description"`
	Meta        json.RawMessage `json:"meta,omitempty"`
	Identity    string          `json:"identity,omitempty"`
	// Erased marks a revision whose value has been destroyed.
	Erased bool `json:"erased,omitempty"`
}
