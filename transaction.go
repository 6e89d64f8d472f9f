package tidemark

import "encoding/json"

// Transaction is an entry of the log. Invalidations carry only its TID and
// Changes.
type Transaction struct {
	TID TID `json:"tid"`
	Annotation
	// Identity is who the server authenticated, whatever User claims.
	Identity string   `json:"identity,omitempty"`
	Changes  []Change `json:"changes"`
}

// Annotation is what a writer says about its transaction. The store records it
// and gives it no meaning.
type Annotation struct {
	User        string `json:"user,omitempty"`
	Description string `json:"description,omitempty"`
	// Meta is a JSON object.
	Meta json.RawMessage `json:"meta,omitempty"`
}

// Change names a key that a transaction wrote or deleted.
type Change struct {
	Space   Space `json:"space"`
	Key     Key   `json:"key"`
	Deleted bool  `json:"deleted"`
	// Content is nil unless values were asked for, and this is the write of an object.
	*Content
}

// Content is what an object was written with.
type Content struct {
	Size        int64  `json:"size"`
	ContentType string `json:"content_type"`
	Lease       string `json:"lease,omitempty"`
	// Text is the value if that is UTF-8, and else Base64. There is neither if it is larger than was asked for, or Erased.
	Text   *string `json:"text,omitempty"`
	Base64 []byte  `json:"base64,omitempty"`
	Erased bool    `json:"erased,omitempty"`
}

// Value returns the value, or nil if it did not come. c may be nil.
func (c *Content) Value() []byte {
	switch {
	case c == nil:
		return nil
	case c.Text != nil:
		return append([]byte{}, *c.Text...)
	}
	return c.Base64
}

// Status describes a store as one node sees it.
type Status struct {
	// StoreID tells stores apart. Nothing cached from one holds for another.
	StoreID string `json:"store_id"`
	Name    string `json:"name"`
	LastTID TID    `json:"last_tid"`
	// PackTID is the earliest "before" that can still be read; zero if the
	// store was never packed.
	PackTID  TID    `json:"pack_tid"`
	ReadOnly bool   `json:"read_only"`
	Version  string `json:"version"`
}

// PackReport tells what a pack freed or, after a dry run, would free.
type PackReport struct {
	PackTID   TID   `json:"pack_tid"`
	Revisions int64 `json:"revisions"`
	// Bytes is the total size of those revisions' values.
	Bytes  int64 `json:"bytes"`
	DryRun bool  `json:"dry_run"`
}
