package client

import (
	"cmp"
	"context"
	"iter"
	"net/url"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Query says what to list. The zero value lists every key, in byte order and without values.
type Query struct {
	// Prefix, Start and End are those of a [Range], whatever the order.
	Prefix, Start, End string
	// Delimiter rolls the keys that have it after the prefix up into folders.
	Delimiter string
	Reverse   bool
	// Values brings each value of up to MaxSize bytes; 64 KiB if that is zero.
	Values  bool
	MaxSize int64
	// Limit, if above zero, is the most entries to yield. Breaking out of the loop does the same, but has fetched a whole page.
	Limit int
}

// Listed is a key in a listing, or a folder.
type Listed struct {
	tidemark.Revision
	// Folder marks a prefix that holds at least one key. It is in Key, ends with the delimiter, and has no other fields.
	Folder bool
	// Value is nil unless values were asked for, and this one is within MaxSize and not Erased.
	Value []byte
	// Erased marks a past revision whose value was asked for and has been destroyed.
	Erased bool
}

func (q Query) keys() Range { return Range{q.Prefix, q.Start, q.End} }

// brings reports whether a value of some size comes with its key.
func (q Query) brings(size int64) bool { return q.Values && size <= cmp.Or(q.MaxSize, 64<<10) }

// folder returns the folder that a key under the prefix is rolled up into, or "".
func (q Query) folder(key tidemark.Key) tidemark.Key {
	if at := strings.Index(string(key[len(q.Prefix):]), q.Delimiter); at >= 0 && q.Delimiter != "" {
		return key[:len(q.Prefix)+at+len(q.Delimiter)]
	}
	return ""
}

// compare orders entries as the listing does.
func (q Query) compare(a, b Listed) int {
	if q.Reverse {
		a, b = b, a
	}
	return cmp.Compare(a.Key, b.Key)
}

func (q Query) parameters(before tidemark.TID) url.Values {
	query := q.keys().query()
	setGiven(query, "before", before)
	setGiven(query, "delimiter", q.Delimiter)
	setGiven(query, "limit", min(max(q.Limit, 0), mostKeys))
	if q.Reverse {
		query.Set("order", "desc")
	}
	if q.Values {
		query.Set("values", "true")
		setGiven(query, "max_size", q.MaxSize)
	}
	return query
}

func (q Query) entries(page wire.ValueListing) (entries []Listed, cursor string) {
	entries = make([]Listed, 0, len(page.Objects)+len(page.Prefixes))
	for _, o := range page.Objects {
		e := Listed{Revision: o.Revision, Value: o.Base64, Erased: o.Erased}
		if o.Text != nil {
			e.Value = append([]byte{}, *o.Text...)
		}
		entries = append(entries, e)
	}
	for _, prefix := range page.Prefixes {
		entries = append(entries, Listed{Revision: tidemark.Revision{Key: tidemark.Key(prefix)}, Folder: true})
	}
	if len(page.Prefixes) > 0 {
		slices.SortFunc(entries, q.compare)
	}
	return entries, page.NextCursor
}

func (q Query) check(e Listed) error {
	if due := !e.Folder && !e.Erased && q.brings(e.Size); due != (e.Value != nil) || due && int64(len(e.Value)) != e.Size {
		return altered("what came for key %q does not fit it", e.Key)
	}
	return nil
}

// Scan yields keys and folders, in one order and from one snapshot: that before a tid or, given 0, the present.
// It ends after the first error.
func (c *Client) Scan(ctx context.Context, q Query, before tidemark.TID) iter.Seq2[Listed, error] {
	return limited(q.Limit, c.scan(ctx, q, before))
}

// scan takes the query's limit only for the size of a page.
func (c *Client) scan(ctx context.Context, q Query, before tidemark.TID) iter.Seq2[Listed, error] {
	return func(yield func(Listed, error) bool) {
		shows := func(e Listed, note func(tidemark.Key, tidemark.TID)) { note(e.Key, max(e.TID, e.NextTID)) }
		for e, err := range pages(ctx, c, request{path: "/v1/objects", query: q.parameters(before), bulky: q.Values}, q.entries, shows) {
			if err = cmp.Or(err, q.check(e)); err != nil {
				yield(Listed{}, err)
				return
			}
			if !yield(e, nil) {
				return
			}
		}
	}
}

// limited ends a listing after some entries, if that number is above zero.
func limited(limit int, entries iter.Seq2[Listed, error]) iter.Seq2[Listed, error] {
	return func(yield func(Listed, error) bool) {
		yielded := 0
		for e, err := range entries {
			if yielded++; !yield(e, err) || yielded == limit {
				return
			}
		}
	}
}

// Usage is how many keys a range holds, and the total size of their values.
type Usage struct {
	Keys int64 `json:"keys"`
	Size int64 `json:"size"`
}

// Usage measures a range as it was before a tid or, given 0, as it is.
func (c *Client) Usage(ctx context.Context, keys Range, before tidemark.TID) (Usage, error) {
	query := keys.query()
	setGiven(query, "before", before)
	usage, _, err := read[wire.Usage](ctx, c, request{path: "/v1/usage", query: query, field: "keys", slow: true, costly: true})
	return Usage{usage.Keys, usage.Size}, err
}
