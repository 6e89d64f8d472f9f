package resource

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"time"

	strict "github.com/go-json-experiment/json"

	"github.com/tidemark-db/tidemark"
)

// Children are the names in a collection. They are never modified.
type Children struct {
	// Names is a set, in byte order.
	Names      []string
	attributes json.RawMessage
}

// ChildrenBody is Children as JSON, in requests and in the database.
type ChildrenBody struct {
	Names      []string        `json:"names"`
	Attributes json.RawMessage `json:"attributes,omitempty"`
}

// NewChildren checks what a user sent.
func NewChildren(body ChildrenBody) (*Children, error) {
	attributes, err := canonicalAttributes(body.Attributes)
	if err != nil {
		return nil, err
	}
	return (&Children{attributes: attributes}).Patch(body.Names, nil)
}

// Patch returns the set with some names removed and then some added.
func (c *Children) Patch(add, remove []string) (*Children, error) {
	for _, name := range add {
		if name == "" || len(name) > 1024 || strings.ContainsRune(name, 0) {
			return nil, tidemark.ErrInvalidRequest.Errorf("child name %.100q must be 1 to 1024 bytes with no NUL", name)
		}
	}
	add, remove = slices.Clone(add), slices.Clone(remove)
	slices.Sort(add)
	slices.Sort(remove)
	add = slices.Compact(add)
	kept := slices.DeleteFunc(slices.Clone(c.Names), func(name string) bool {
		_, removed := slices.BinarySearch(remove, name)
		return removed
	})
	// A merge, so that a small change to a large folder does not sort it again.
	names := make([]string, 0, len(kept)+len(add))
	for _, name := range add {
		at, _ := slices.BinarySearch(kept, name)
		names, kept = append(append(names, kept[:at]...), name), kept[at:]
	}
	return &Children{slices.Compact(append(names, kept...)), c.attributes}, nil
}

// DecodeChildren reads what Encode wrote, and returns about how much memory the result takes.
func DecodeChildren(data []byte) (*Children, int, error) {
	var body ChildrenBody
	err := strict.Unmarshal(data, &body, alreadyChecked)
	return &Children{body.Names, body.Attributes}, len(data) + 16*len(body.Names), err
}

// Encode returns a ChildrenBody.
func (c *Children) Encode() []byte {
	size := framing + len(c.attributes)
	for _, name := range c.Names {
		size += len(name) + len(`"",`)
	}
	return append(c.AppendFields(append(make([]byte, 0, size), '{')), '}')
}

// AppendFields appends the members of a ChildrenBody.
func (c *Children) AppendFields(out []byte) []byte {
	out = append(out, `"names":[`...)
	for i, name := range c.Names {
		if i > 0 {
			out = append(out, ',')
		}
		out = appendString(out, name)
	}
	return appendAttributes(append(out, ']'), c.attributes)
}

// Compare tells how alike two sets are.
func (c *Children) Compare(other *Children) Likeness {
	same := slices.Equal(c.Names, other.Names)
	return Likeness{Equal: same && bytes.Equal(c.attributes, other.attributes), Agree: same, Attributes: c.attributes != nil || other.attributes != nil}
}

// FetchedChildren returns sorted names from an origin, with when they were fetched as an attribute.
func FetchedChildren(names []string, at time.Time) *Children {
	return &Children{names, json.RawMessage(`{"fetched":"` + at.Format(time.RFC3339Nano) + `"}`)}
}
