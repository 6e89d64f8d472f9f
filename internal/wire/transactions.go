package wire

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
)

// Commit is the body of POST /v1/commit and POST /v1/prepared.
type Commit struct {
	Writes []Write `json:"writes,omitempty"`
	Reads  []Read  `json:"reads,omitempty"`
	Ranges []Range `json:"ranges,omitempty"`
	tidemark.Annotation
}

// Write sets or deletes one key. It has exactly one of Text, JSON, Base64,
// Attached, Blob and Delete. With Prefix in place of Key, it deletes every key that begins so.
type Write struct {
	Key         tidemark.Key    `json:"key,omitempty"`
	Prefix      *string         `json:"prefix,omitempty"`
	Text        *string         `json:"text,omitempty"`
	JSON        json.RawMessage `json:"json,omitempty"`
	Base64      Bytes           `json:"base64,omitzero"`
	Blob        string          `json:"blob,omitempty"`
	Delete      bool            `json:"delete,omitempty"`
	ContentType string          `json:"content_type,omitempty"`
	IfTID       *tidemark.TID   `json:"if_tid,omitempty"`
	Lease       *string         `json:"lease,omitempty"`
	TTL         *TTL            `json:"ttl,omitempty"`
	// Attached is the size of Attachment, which travels after the JSON.
	Attached   *int64 `json:"attached,omitempty"`
	Attachment []byte `json:"-"`
}

// Bytes is a base64 value. Nil is no value, unlike an empty one.
type Bytes []byte

// UnmarshalJSON also accepts line breaks, missing padding and the URL-safe
// alphabet, all of which common tools produce.
func (b *Bytes) UnmarshalJSON(data []byte) (err error) {
	if string(data) == "null" {
		return nil
	}
	if len(data) < 2 || data[0] != '"' {
		return tidemark.ErrInvalidRequest.Errorf("expected a base64 string")
	}
	if *b, err = base64.StdEncoding.AppendDecode(Bytes{}, data[1:len(data)-1]); err == nil {
		return nil
	}
	// A value may be most of a request, so this makes one copy and works within it.
	text, err := jsontext.AppendUnquote(make([]byte, 0, len(data)), data)
	if err == nil {
		*b, err = base64.RawStdEncoding.AppendDecode((*b)[:0], bytes.TrimRight(plainBase64(text), "="))
	}
	if err != nil {
		return tidemark.ErrInvalidRequest.Errorf("not base64: %v", err)
	}
	return nil
}

// plainBase64 overwrites text with its form in the standard alphabet, without space.
func plainBase64(text []byte) []byte {
	plain := text[:0]
	for _, c := range text {
		switch c {
		case ' ', '\t', '\r', '\n':
		case '-':
			plain = append(plain, '+')
		case '_':
			plain = append(plain, '/')
		default:
			plain = append(plain, c)
		}
	}
	return plain
}

// Read is a key and the tid at which it was seen; zero if it did not exist.
type Read struct {
	Key tidemark.Key `json:"key"`
	// TID is a pointer so that leaving it out is an error, not a zero.
	TID *tidemark.TID `json:"tid"`
}

// Range holds if no key in it has been written or deleted after AsOf. Start is inclusive and End exclusive.
type Range struct {
	// Prefix and AsOf are pointers so that leaving one out is an error.
	Prefix *string       `json:"prefix"`
	Start  string        `json:"start,omitempty"`
	End    string        `json:"end,omitempty"`
	AsOf   *tidemark.TID `json:"as_of"`
}

// Deleted answers DELETE /v1/objects.
type Deleted struct {
	TID     tidemark.TID `json:"tid"`
	Deleted int          `json:"deleted"`
}

// RevertRequest is the body of POST /v1/revert.
type RevertRequest struct {
	Prefix *string `json:"prefix"`
	Before Before  `json:"before"`
	DryRun bool    `json:"dry_run,omitempty"`
	tidemark.Annotation
}

// Reverted answers it. For a dry run, TID is the as_of, and Changes are those that a revert would have made then.
type Reverted struct {
	TID     tidemark.TID      `json:"tid"`
	Changed int               `json:"changed"`
	Changes []tidemark.Change `json:"changes,omitzero"`
}

// EraseRequest is the body of POST /v1/erase.
type EraseRequest struct {
	Key tidemark.Key `json:"key"`
}

// Erased answers it with the number of revisions whose values were destroyed.
type Erased struct {
	Erased int `json:"erased"`
}

// Committed answers a commit, a finish and an undo.
type Committed struct {
	TID tidemark.TID `json:"tid"`
}

// Commits is the body of POST /v1/commits: independent transactions that share
// a request, and succeed or fail each on its own.
type Commits struct {
	Commits []KeyedCommit `json:"commits"`
}

// KeyedCommit is a commit with what would be its Idempotency-Key header.
type KeyedCommit struct {
	Commit
	IdempotencyKey string `json:"idempotency_key,omitempty"`
}

// CommitResults answers POST /v1/commits, in the order asked.
type CommitResults struct {
	Results []CommitResult `json:"results"`
}

// CommitResult has either a tid or an error.
type CommitResult struct {
	TID   *tidemark.TID `json:"tid,omitempty"`
	Error *Problem      `json:"error,omitempty"`
}

// Prepared answers a vote.
type Prepared struct {
	ID        string    `json:"id"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Aborted answers DELETE /v1/prepared/{id}.
type Aborted struct {
	ID string `json:"id"`
}

// Uploaded answers POST /v1/blobs.
type Uploaded struct {
	Blob string `json:"blob"`
	Size int64  `json:"size"`
}

// Log answers GET /v1/transactions.
type Log struct {
	Transactions []LogEntry   `json:"transactions"`
	AsOf         tidemark.TID `json:"as_of"`
	NextCursor   string       `json:"next_cursor,omitempty"`
}

// LogEntry answers GET /v1/transactions/{tid}.
type LogEntry struct {
	tidemark.Transaction
	Time time.Time `json:"time"`
}

// PackRequest is the body of POST /v1/pack.
type PackRequest struct {
	Before Before `json:"before"`
	DryRun bool   `json:"dry_run,omitempty"`
}
