package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// WatchOptions select what to watch.
type WatchOptions struct {
	// Since is the tid to start after. Nil means from the call on, also if no server can be
	// reached then; a commit made just before the call may come too.
	Since *tidemark.TID
	// Prefixes defaults to all keys, unless there are Keys, and Spaces to objects.
	Prefixes []string
	Spaces   []tidemark.Space
	// Keys selects exact keys, besides those under Prefixes.
	Keys []tidemark.Key
	// Values gives each write of an object its [tidemark.Content], as of that transaction.
	Values bool
	// MaxSize leaves out the larger of those values; 64 KiB if zero. Negative leaves out all but empty ones.
	MaxSize int64
	// OnBookmark is told, between transactions, of a tid up to which all have been delivered: once the watch has caught up,
	// and then as the log moves on. Saved as the next Since, it keeps a watch of quiet keys resumable. Its error ends the watch.
	OnBookmark func(tidemark.TID) error
}

func (o WatchOptions) query() url.Values {
	query := url.Values{"prefix": o.Prefixes}
	for _, space := range o.Spaces {
		query.Add("space", string(space))
	}
	for _, key := range o.Keys {
		query.Add("key", string(key))
	}
	if o.Values {
		query.Set("values", "true")
	}
	if o.MaxSize != 0 {
		query.Set("max_size", strconv.FormatInt(max(o.MaxSize, 0), 10))
	}
	return query
}

// Watch calls fn for each transaction, in order and once, across any number of outages. A load in
// fn sees that transaction. It returns fn's or ctx's error, or [tidemark.ErrVerifyRequired] if it cannot resume.
func (c *Client) Watch(ctx context.Context, options WatchOptions, fn func(tidemark.Transaction) error) error {
	w := &watch{client: c, fn: fn, onBookmark: options.OnBookmark, filter: options.query(), called: now(), marked: -1}
	if err := validate(options.Keys); err != nil {
		return err
	}
	if options.Since != nil {
		w.cursor = new(*options.Since)
	}
	c.mu.Lock()
	if c.cache.streams > 0 {
		w.earliest = max(c.cache.disk.Cursor(), c.cache.floor)
	}
	if c.epoch != 0 {
		w.expected = c.epoch + tidemark.TID(w.called.Microseconds())
	}
	c.mu.Unlock()
	for {
		err := w.fillGap(ctx)
		if err == nil {
			err = w.follow(ctx)
		}
		if ended, ok := errors.AsType[final](err); ok {
			return ended.error
		}
		if err == nil {
			continue
		}
		if err := c.interruption(ctx); err != nil {
			return err
		}
		if !isTransient(err) && !errors.Is(err, tidemark.ErrReadOnly) {
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
		}
	}
}

type watch struct {
	client *Client
	fn     func(tidemark.Transaction) error
	filter url.Values
	// marked is the last tid that onBookmark was told of.
	onBookmark func(tidemark.TID) error
	marked     tidemark.TID
	// called is when Watch was called. If the client had been connected, earliest is
	// the last tid that it knew of then, and expected what the database's time should have been.
	called             time.Duration
	earliest, expected tidemark.TID

	storeID string
	// cursor is nil until it is known where "now" was. Up to gapEnd it may be a time, from which no stream can begin.
	cursor *tidemark.TID
	gapEnd tidemark.TID
	// calledAt is the call's place in the log, as near as it is known. What lies before it need not be delivered.
	calledAt tidemark.TID
}

// follow follows one stream. It returns nil only if there is a gap to fill first.
func (w *watch) follow(ctx context.Context) error {
	query := maps.Clone(w.filter)
	if w.cursor != nil {
		query.Set("since", w.cursor.String())
		query.Set("store_id", w.storeID)
	}
	return w.client.withStream(ctx, query, func(_ *session, opened *stream) error { return w.read(ctx, opened) })
}

func (w *watch) read(ctx context.Context, opened *stream) error {
	if w.storeID = cmp.Or(w.storeID, opened.hello.StoreID); w.cursor == nil {
		w.gapEnd = *opened.hello.LastTID
		if w.cursor = new(min(w.start(opened.hello), w.gapEnd)); *w.cursor < w.gapEnd {
			return nil
		}
	}
	for {
		m, err := opened.read()
		if err != nil {
			return err
		}
		for _, t := range m.Transactions {
			if err := w.deliver(ctx, t); err != nil {
				return err
			}
		}
		if m.TID != nil {
			err = w.bookmark(*m.TID)
		} else if m.Type == wire.TypeReset {
			err = w.refusal(m.Reason, m.LastTID)
		}
		if err != nil {
			return err
		}
	}
}

func (w *watch) bookmark(tid tidemark.TID) error {
	if w.cursor = &tid; w.onBookmark == nil || tid <= w.marked {
		return nil
	}
	w.marked = tid
	if err := w.onBookmark(tid); err != nil {
		return final{err}
	}
	return nil
}

// start returns a tid that no commit made after the call is at or below.
func (w *watch) start(hello wire.Message) tidemark.TID {
	waited := now() - w.called
	// A tid is the database's time, of which the last tid is an older reading.
	start := cmp.Or(hello.Clock, *hello.LastTID) - tidemark.TID(waited.Microseconds())
	// Since the call the clock may have jumped, or become another machine's.
	start = max(min(start, cmp.Or(w.expected, start))-1, w.earliest)
	if w.calledAt = start; hello.Clock == 0 {
		w.calledAt = max(start, tidemark.TIDAt(time.Now().Add(-waited)))
	}
	return start
}

// fillGap delivers, from the log, what was committed between the call and the first stream.
func (w *watch) fillGap(ctx context.Context) error {
	query := maps.Clone(w.filter)
	query.Set("order", "asc")
	query.Set("before", (w.gapEnd + 1).String())
	for w.cursor != nil && *w.cursor < w.gapEnd {
		query.Set("since", w.cursor.String())
		query.Set("min_tid", w.gapEnd.String())
		page, _, err := read[wire.Log](ctx, w.client, request{path: "/v1/transactions", query: query, field: "as_of", slow: true, bulky: query.Has("values")})
		if err != nil {
			return err
		}
		// The log does not say what has been packed out of it.
		if status, err := w.client.Status(ctx); err != nil {
			return err
		} else if status.StoreID != w.storeID {
			return w.refusal(tidemark.ReasonOtherStore, &status.LastTID)
		} else if status.PackTID > max(*w.cursor, w.calledAt)+1 {
			return w.refusal(tidemark.ReasonPacked, &status.LastTID)
		}
		for _, entry := range page.Transactions {
			if err := w.deliver(ctx, tidemark.Transaction{TID: entry.TID, Changes: entry.Changes}); err != nil {
				return err
			}
		}
		if query.Set("cursor", page.NextCursor); page.NextCursor == "" {
			w.cursor = new(w.gapEnd)
		}
	}
	return nil
}

func (w *watch) deliver(ctx context.Context, t tidemark.Transaction) error {
	// The transaction may also have written cached keys that the watch does not select.
	if slices.ContainsFunc(t.Changes, func(change tidemark.Change) bool { return change.Space == tidemark.Objects }) {
		w.client.awaitCache(ctx, t.TID)
	} else {
		w.client.raiseFloor(t.TID, false)
	}
	if err := w.fn(t); err != nil {
		return final{err}
	}
	w.cursor = &t.TID
	return nil
}

func (w *watch) refusal(reason tidemark.Reason, last *tidemark.TID) error {
	refusal := tidemark.ErrVerifyRequired.Errorf("the changes since %d cannot be replayed (%s)", *w.cursor, reason)
	refusal.Reason, refusal.LastTID = reason, last
	return final{refusal}
}
