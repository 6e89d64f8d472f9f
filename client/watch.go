package client

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// WatchOptions select what to watch.
type WatchOptions struct {
	// Since is the tid to start after; nil means now.
	Since *tidemark.TID
	// Prefixes defaults to all keys, and Spaces to objects.
	Prefixes []string
	Spaces   []tidemark.Space
}

// Watch calls fn for each transaction, in order and once, across any number of
// outages. It returns fn's or ctx's error, or [tidemark.ErrVerifyRequired] if it cannot resume.
func (c *Client) Watch(ctx context.Context, options WatchOptions, fn func(tidemark.Transaction) error) error {
	query := url.Values{"prefix": options.Prefixes}
	for _, space := range options.Spaces {
		query.Add("space", string(space))
	}
	if options.Since != nil {
		query.Set("since", options.Since.String())
	}
	for {
		s, err := c.await(ctx, time.Now().Add(c.options.Timeout))
		if err == nil {
			var final bool
			if final, err = s.watch(ctx, query, fn); final {
				return err
			}
		}
		if !isTransient(err) && !errors.Is(err, tidemark.ErrReadOnly) {
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// watch follows one stream, and keeps its cursor in query.
func (s *session) watch(ctx context.Context, query url.Values, fn func(tidemark.Transaction) error) (final bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	stream, err := s.openStream(ctx, query)
	if err != nil {
		return false, err
	}
	defer func() { _ = stream.conn.CloseNow() }()
	if query.Set("store_id", cmp.Or(query.Get("store_id"), stream.hello.StoreID)); !query.Has("since") {
		query.Set("since", stream.hello.LastTID.String())
	}
	for {
		m, err := stream.read(ctx)
		if err != nil {
			return false, err
		}
		for _, t := range m.Transactions {
			if err := fn(t); err != nil {
				return true, err
			}
			query.Set("since", t.TID.String())
		}
		if m.TID != nil {
			query.Set("since", m.TID.String())
		} else if m.Type == wire.TypeReset {
			refusal := tidemark.ErrVerifyRequired.Errorf("the changes since %s cannot be replayed (%s)", query.Get("since"), m.Reason)
			refusal.Reason, refusal.LastTID = m.Reason, m.LastTID
			return true, refusal
		}
	}
}
