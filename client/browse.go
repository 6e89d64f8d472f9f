package client

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"net/url"
	"strconv"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// read makes a GET that is no older than what the client knows, which it also returns.
// If a node has no room for a bulky page, it lowers the limit in the request's query.
func read[T any](ctx context.Context, c *Client, r request) (decoded T, t ticket, err error) {
	given := r.query
	err = c.retry(ctx, func(a attempt) (err error) {
		t = c.ticket()
		r.query = t.fresh()
		maps.Copy(r.query, given)
		for decoded, err = call[T](ctx, a, r); r.bulky && errors.Is(err, tidemark.ErrOverloaded) && pageSize(given) > 1; {
			setGiven(given, "limit", pageSize(given)/2)
			maps.Copy(r.query, given)
			decoded, err = call[T](ctx, a, r)
		}
		return err
	})
	before, _ := strconv.ParseInt(given.Get("before"), 10, 64)
	return decoded, t, readAt(tidemark.TID(before), err)
}

func pageSize(query url.Values) int {
	limit, _ := strconv.Atoi(query.Get("limit"))
	return cmp.Or(limit, mostKeys)
}

// pages yields the entries of a list, and ends after the first error. shows tells of the revisions in an entry.
func pages[P, E any](ctx context.Context, c *Client, r request, open func(P) ([]E, string), shows func(E, func(tidemark.Key, tidemark.TID))) iter.Seq2[E, error] {
	return func(yield func(E, error) bool) {
		fullSize := pageSize(r.query)
		for r := (request{path: r.path, key: r.key, query: maps.Clone(r.query), field: "as_of", slow: true, bulky: r.bulky}); ; {
			page, t, err := read[P](ctx, c, r)
			if err != nil {
				yield(*new(E), err)
				return
			}
			entries, cursor := open(page)
			c.learn(t, func(note func(tidemark.Key, tidemark.TID)) {
				for _, entry := range entries {
					shows(entry, note)
				}
			})
			for _, entry := range entries {
				if !yield(entry, nil) {
					return
				}
			}
			if r.query.Set("cursor", cursor); cursor == "" {
				return
			}
			if size := pageSize(r.query); size < fullSize {
				setGiven(r.query, "limit", min(2*size, fullSize))
			}
		}
	}
}

// List yields the keys under a prefix in byte order, from one snapshot: that before a tid or, given 0, the present.
// [Client.Scan] can do more.
func (c *Client) List(ctx context.Context, prefix string, before tidemark.TID) iter.Seq2[tidemark.Revision, error] {
	return pages(ctx, c, request{path: "/v1/objects", query: Query{Prefix: prefix}.parameters(before)},
		func(p wire.Listing) ([]tidemark.Revision, string) { return p.Objects, p.NextCursor },
		func(r tidemark.Revision, note func(tidemark.Key, tidemark.TID)) { note(r.Key, r.TID) })
}

// HistoryEntry is a revision, and who wrote it and why.
type HistoryEntry struct {
	tidemark.Revision
	User        string `json:"user"`
	Description string `json:"description"`
	Identity    string `json:"identity,omitempty"`
	Meta        Meta   `json:"meta,omitempty"`
	// Erased marks a revision whose value has been destroyed.
	Erased bool `json:"erased,omitempty"`
}

// Meta is the JSON text of a [tidemark.Annotation.Meta], or empty. It is a string so that history entries can be compared.
type Meta string

// MarshalJSON returns the text as it is.
func (m Meta) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(m, "null")), nil }

// UnmarshalJSON keeps the text as it is.
func (m *Meta) UnmarshalJSON(data []byte) error {
	if *m = Meta(data); *m == "null" {
		*m = ""
	}
	return nil
}

// History yields a key's revisions, newest first.
func (c *Client) History(ctx context.Context, key tidemark.Key) iter.Seq2[HistoryEntry, error] {
	type page struct {
		Revisions  []HistoryEntry `json:"revisions"`
		NextCursor string         `json:"next_cursor"`
	}
	return pages(ctx, c, request{path: "/v1/history/", key: key, query: url.Values{}},
		func(p page) ([]HistoryEntry, string) { return p.Revisions, p.NextCursor },
		func(e HistoryEntry, note func(tidemark.Key, tidemark.TID)) { note(key, e.TID) })
}

// Log yields the transactions that changed objects under a prefix, newest first.
func (c *Client) Log(ctx context.Context, prefix string) iter.Seq2[tidemark.Transaction, error] {
	return pages(ctx, c, request{path: "/v1/transactions", query: url.Values{"prefix": {prefix}}}, func(p wire.Log) (log []tidemark.Transaction, cursor string) {
		for _, entry := range p.Transactions {
			log = append(log, entry.Transaction)
		}
		return log, p.NextCursor
	}, func(t tidemark.Transaction, note func(tidemark.Key, tidemark.TID)) {
		for _, change := range t.Changes {
			note(change.Key, t.TID)
		}
	})
}

// Status describes the store. It does not move the cursor.
func (c *Client) Status(ctx context.Context) (tidemark.Status, error) {
	status, _, err := read[tidemark.Status](ctx, c, request{path: "/v1/status", field: "store_id"})
	return status, err
}

// Pack drops the revisions that no read at or after before can return, or with dryRun only counts them.
func (c *Client) Pack(ctx context.Context, before tidemark.TID, dryRun bool) (report tidemark.PackReport, err error) {
	err = c.write(ctx, func(a attempt) (err error) {
		r := request{path: "/v1/pack", field: "pack_tid", slow: true, once: true}
		report, err = post[tidemark.PackReport](ctx, a, r, wire.PackRequest{Before: wire.Before(before), DryRun: dryRun})
		return err
	})
	return report, err
}
