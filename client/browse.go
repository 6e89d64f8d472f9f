package client

import (
	"context"
	"iter"
	"maps"
	"net/http"
	"net/url"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// read makes a GET that is no older than what the client knows.
func read[T any](ctx context.Context, c *Client, path string, query url.Values) (reply T, err error) {
	err = c.retry(ctx, func(s *session) (err error) {
		all := c.ticket().fresh()
		maps.Copy(all, query)
		reply, err = call[T](ctx, s, request{method: http.MethodGet, path: path, query: all})
		return err
	})
	return reply, err
}

// pages yields the entries of a list, and ends after the first error.
func pages[P, E any](ctx context.Context, c *Client, path string, query url.Values, open func(P) ([]E, string)) iter.Seq2[E, error] {
	return func(yield func(E, error) bool) {
		for query := maps.Clone(query); ; {
			page, err := read[P](ctx, c, path, query)
			if err != nil {
				yield(*new(E), err)
				return
			}
			entries, cursor := open(page)
			for _, entry := range entries {
				if !yield(entry, nil) {
					return
				}
			}
			if query.Set("cursor", cursor); cursor == "" {
				return
			}
		}
	}
}

// List yields the keys under a prefix in byte order, from one snapshot: that before a tid or, given 0, the present.
func (c *Client) List(ctx context.Context, prefix string, before tidemark.TID) iter.Seq2[tidemark.Revision, error] {
	query := url.Values{"prefix": {prefix}}
	if before != 0 {
		query.Set("before", before.String())
	}
	return pages(ctx, c, "/v1/objects", query, func(p wire.Listing) ([]tidemark.Revision, string) { return p.Objects, p.NextCursor })
}

// HistoryEntry is a revision, and who wrote it and why.
type HistoryEntry struct {
	tidemark.Revision
	User        string `json:"user"`
	Description string `json:"description"`
	Identity    string `json:"identity,omitempty"`
}

// History yields a key's revisions, newest first.
func (c *Client) History(ctx context.Context, key tidemark.Key) iter.Seq2[HistoryEntry, error] {
	type page struct {
		Revisions  []HistoryEntry `json:"revisions"`
		NextCursor string         `json:"next_cursor"`
	}
	return pages(ctx, c, keyPath("/v1/history/", key), url.Values{}, func(p page) ([]HistoryEntry, string) { return p.Revisions, p.NextCursor })
}

// Log yields the transactions that changed objects under a prefix, newest first.
func (c *Client) Log(ctx context.Context, prefix string) iter.Seq2[tidemark.Transaction, error] {
	return pages(ctx, c, "/v1/transactions", url.Values{"prefix": {prefix}}, func(p wire.Log) (log []tidemark.Transaction, cursor string) {
		for _, entry := range p.Transactions {
			log = append(log, entry.Transaction)
		}
		return log, p.NextCursor
	})
}

// Status describes the store. It does not move the cursor.
func (c *Client) Status(ctx context.Context) (tidemark.Status, error) {
	return read[tidemark.Status](ctx, c, "/v1/status", nil)
}

// Pack drops the revisions that no read at or after before can return, or with dryRun only counts them.
func (c *Client) Pack(ctx context.Context, before tidemark.TID, dryRun bool) (report tidemark.PackReport, err error) {
	err = c.write(ctx, func(s *session) (err error) {
		report, err = post[tidemark.PackReport](ctx, s, request{path: "/v1/pack"}, wire.PackRequest{Before: wire.Before(before), DryRun: dryRun})
		return err
	})
	return report, err
}
