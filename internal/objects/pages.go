package objects

import (
	"context"
	"encoding/base64"
	"errors"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// Paging selects a page of a list.
type Paging struct {
	Limit int
	// Cursor is the previous page's next cursor, or empty.
	Cursor string
	// End, if set, is a key before which a listing ends. No cursor names it or a later one.
	End tidemark.Key
	// ValuesUpTo, if not nil, ends a listing's page once the values of up to that size are many bytes together.
	ValuesUpTo *int64
}

// pageBytes bounds the values of a listing's page, and the annotations of a history's, but for the last entry.
const pageBytes = 4 << 20

// position is what a cursor says.
type position struct {
	// asOf is the first page's, which keeps later pages on its snapshot.
	asOf tidemark.TID
	// bound is a listing's "before", or the last tid returned from a history or the log.
	bound tidemark.TID
	// key is the last key that a listing passed, or its last folder.
	key    tidemark.Key
	folder bool
}

func (p position) String() string {
	bound := p.bound.String()
	if p.folder {
		bound += "/"
	}
	return base64.RawURLEncoding.EncodeToString([]byte(p.asOf.String() + " " + bound + " " + string(p.key)))
}

func parseCursor(cursor string) (p position, err error) {
	text, err := base64.RawURLEncoding.DecodeString(cursor)
	if parts := strings.SplitN(string(text), " ", 3); err == nil && len(parts) == 3 {
		asOf, badAsOf := tidemark.ParseTID(parts[0])
		number, folder := strings.CutSuffix(parts[1], "/")
		bound, badBound := tidemark.ParseTID(number)
		if badAsOf == nil && badBound == nil && pg.ValidatePrefix(parts[2]) == nil {
			return position{asOf, bound, tidemark.Key(parts[2]), folder}, nil
		}
	}
	return p, tidemark.ErrInvalidRequest.Errorf("cursor %.40q is not one this server gave: pass next_cursor on unchanged", cursor)
}

// List returns a page of the keys that query selects, in any space. Among many
// deleted keys it may be short, or even empty, and have a next cursor.
func (r *Reader) List(ctx context.Context, query pg.ListQuery, page Paging, want invalidations.Freshness) (result wire.Listing, err error) {
	var from position
	if page.Cursor != "" {
		if from, err = parseCursor(page.Cursor); err != nil {
			return result, err
		}
		query.After, query.AfterFolder, query.Before, want.MinTID = from.key, from.folder, from.bound, max(want.MinTID, from.asOf)
	}
	query.Limit = page.Limit + 1
	var found []pg.Listed
	var stop pg.Listed
	err = r.follower.Read(ctx, want, func(view *invalidations.View) (err error) {
		at := view.Cursor
		if page.Cursor != "" && from.asOf >= view.PackHorizon && from.asOf >= view.LogFloor {
			at.TID = from.asOf
		} else if page.Cursor != "" {
			return tidemark.ErrPacked.Errorf("the snapshot of this listing has been packed away: start it again")
		}
		result.AsOf = at.TID
		found, stop, err = r.store.ListPage(ctx, at, query)
		if page.Cursor != "" && errors.Is(err, pg.ErrRewound) && view.TID != at.TID {
			// No later view can help if the first page's tid has gone; Reach says so if it has.
			if _, gone := r.follower.Reach(ctx, invalidations.Freshness{KnownTID: at.TID}); gone != nil {
				return gone
			}
		}
		return err
	})
	if page.End != "" {
		found = slices.DeleteFunc(found, func(entry pg.Listed) bool { return entry.Key >= page.End })
		if stop.Key >= page.End {
			stop = pg.Listed{}
		}
	}
	if n := page.fit(found); n < len(found) {
		found, stop = found[:n], found[n-1]
	}
	if stop.Key != "" {
		result.NextCursor = position{result.AsOf, query.Before, stop.Key, stop.Folder}.String()
	}
	if result.Objects = make([]tidemark.Revision, 0, len(found)); query.Delimiter != "" {
		result.Prefixes = []string{}
	}
	for _, entry := range found {
		if entry.Folder {
			result.Prefixes = append(result.Prefixes, string(entry.Key))
		} else {
			result.Objects = append(result.Objects, entry.Revision)
		}
	}
	return result, err
}

// fit returns how many entries go on the page.
func (p Paging) fit(found []pg.Listed) (n int) {
	for bytes := int64(0); n < min(len(found), p.Limit) && bytes < pageBytes; n++ {
		if p.ValuesUpTo != nil && found[n].Size <= *p.ValuesUpTo {
			bytes += found[n].Size
		}
	}
	return n
}

// Values returns the revisions of a listing's page in order, with the values or blobs of those up to a size.
func (r *Reader) Values(ctx context.Context, listing wire.Listing, maxSize int64) ([]pg.Revision, error) {
	return r.store.Values(ctx, pg.Cursor{StoreID: r.follower.View().StoreID, TID: listing.AsOf}, listing.Objects, maxSize)
}

// Usage sums up the objects in a span.
func (r *Reader) Usage(ctx context.Context, span pg.Span, before tidemark.TID, want invalidations.Freshness) (usage wire.Usage, err error) {
	err = r.follower.Read(ctx, want, func(view *invalidations.View) (err error) {
		usage.AsOf = view.TID
		usage.Keys, usage.Size, err = r.store.Usage(ctx, view.Cursor, span, before)
		return err
	})
	return usage, err
}

// History returns a page of an object's revisions before a tid, newest first.
func (r *Reader) History(ctx context.Context, key tidemark.Key, before tidemark.TID, page Paging, want invalidations.Freshness) (result wire.History, err error) {
	if page.Cursor != "" {
		from, err := parseCursor(page.Cursor)
		if err != nil {
			return result, err
		}
		before, want.MinTID = from.bound, max(want.MinTID, from.asOf)
	}
	var found []pg.Authored
	err = r.follower.Read(ctx, want, func(view *invalidations.View) (err error) {
		result.AsOf = view.TID
		found, page.Limit, err = r.history(ctx, view, key, before, page.Limit)
		return err
	})
	if err == nil && len(found) == 0 && before == pg.Latest {
		err = tidemark.ErrNotFound.Errorf("key %q has no revision", key)
	}
	if len(found) > page.Limit {
		found = found[:page.Limit]
		result.NextCursor = position{asOf: result.AsOf, bound: found[page.Limit-1].TID}.String()
	}
	result.Revisions = make([]wire.HistoryEntry, len(found))
	for i, a := range found {
		result.Revisions[i] = wire.HistoryEntry{
			Revision: a.Revision, Time: a.TID.Time(), User: a.User, Description: a.Description, Meta: []byte(a.Meta), Identity: a.Identity, Erased: a.Erased,
		}
	}
	return result, err
}

// history reads a page and one revision more, a step at a time. It lowers the limit if annotations are large.
func (r *Reader) history(ctx context.Context, view *invalidations.View, key tidemark.Key, before tidemark.TID, limit int) (all []pg.Authored, _ int, _ error) {
	for bytes := 0; len(all) <= limit; {
		step := min(limit+1-len(all), 128)
		found, err := r.store.History(ctx, view.Cursor, key, before, step)
		for _, a := range found {
			if all, before, bytes = append(all, a), a.TID, bytes+len(a.Description)+len(a.Meta); bytes >= pageBytes {
				limit = min(limit, len(all))
			}
		}
		if err != nil || len(found) < step {
			return all, limit, err
		}
	}
	return all, limit, nil
}

// LogQuery selects the transactions strictly between two tids that pass a filter.
type LogQuery struct {
	Since, Before tidemark.TID
	Descending    bool
	Filter        invalidations.Filter
}

// logReads bounds the queries made for one page, which may thus be short, or even empty, and have a next cursor.
const logReads = 32

// Log returns a page of the log.
func (r *Reader) Log(ctx context.Context, query LogQuery, page Paging, want invalidations.Freshness) (result wire.Log, err error) {
	if page.Cursor != "" {
		from, err := parseCursor(page.Cursor)
		if err != nil {
			return result, err
		}
		query, want.MinTID = query.past(from.bound), max(want.MinTID, from.asOf)
	}
	err = r.follower.Read(ctx, want, func(view *invalidations.View) error {
		result = wire.Log{Transactions: []wire.LogEntry{}, AsOf: view.TID}
		rest, passed := query, tidemark.TID(0)
		for reads := range logReads {
			// Later reads are larger, since the filter has proved to pass few.
			found, err := r.store.Transactions(ctx, view.Cursor, rest.Since, rest.Before, rest.Descending, (page.Limit+1)<<min(2*reads, 10))
			if err != nil || len(found) == 0 {
				return err
			}
			for _, t := range found {
				if t.Changes = query.Filter.Select(t.Changes); len(t.Changes) > 0 {
					if len(result.Transactions) == page.Limit {
						result.NextCursor = LogCursor(view.TID, passed)
						return nil
					}
					result.Transactions = append(result.Transactions, wire.LogEntry{Transaction: t, Time: t.TID.Time()})
				}
				passed = t.TID
			}
			rest = rest.past(passed)
		}
		result.NextCursor = LogCursor(view.TID, passed)
		return nil
	})
	return result, err
}

// LogCursor returns the cursor of the log's page that follows a tid.
func LogCursor(asOf, passed tidemark.TID) string { return position{asOf: asOf, bound: passed}.String() }

// past returns what remains of the query after a tid, in its direction.
func (q LogQuery) past(tid tidemark.TID) LogQuery {
	if q.Descending {
		q.Before = tid
	} else {
		q.Since = tid
	}
	return q
}

// Transaction returns one entry of the log.
func (r *Reader) Transaction(ctx context.Context, tid tidemark.TID, want invalidations.Freshness) (result tidemark.Transaction, err error) {
	err = r.follower.Read(ctx, want, func(view *invalidations.View) error {
		found, err := r.store.Transactions(ctx, view.Cursor, tid-1, min(tid, view.TID)+1, false, 1)
		switch {
		case err != nil:
			return err
		case len(found) == 1:
			result = found[0]
			return nil
		case tid < view.PackTID:
			return tidemark.ErrPacked.Errorf("transaction %d is not kept: the store is packed up to %d", tid, view.PackTID)
		}
		return tidemark.ErrNotFound.Errorf("there is no transaction %d", tid)
	})
	return result, err
}
