package replica

import (
	"context"
	"fmt"
	"time"

	"github.com/tidemark-db/tidemark"
)

type changeID struct {
	epoch   uint64
	maxSize int64
	key     tidemark.Key
	tid     tidemark.TID
}

// change is a write that is no deletion. Its JSON is nil if its revision has gone.
type change struct {
	Object
	// read is when the read that found it began.
	read time.Time
}

func (c *change) size() int { return 300 + cap(c.JSON) }

func (c *change) fresh() bool { return c != nil && time.Since(c.read) < PastTerm }

// Changes gives one subscriber the values of the writes in some transactions. It is for one goroutine.
type Changes struct {
	source  *Source
	epoch   uint64
	maxSize int64

	// wanted are the writes that are yet to be taken, and ready what the last read found.
	wanted []tidemark.Revision
	ready  map[changeID]*change
}

// Changes returns a reader of values up to a size, for a subscription that is about to begin.
func (s *Source) Changes(maxSize int64) *Changes {
	return &Changes{source: s, epoch: s.follower.View().Epoch, maxSize: maxSize}
}

// HasValue reports whether a change is one that [Changes.Next] gives.
func HasValue(c tidemark.Change) bool { return c.Space == tidemark.Objects && !c.Deleted }

// Expect adds a transaction to those whose writes are to be taken, in order.
func (c *Changes) Expect(t *tidemark.Transaction) {
	for _, change := range t.Changes {
		if HasValue(change) {
			c.wanted = append(c.wanted, tidemark.Revision{Key: change.Key, TID: t.TID})
		}
	}
}

// readLength is the most revisions that one read asks for.
const readLength = 256

// Next returns the next write that is expected. If its revision has gone, as to a pack, the JSON is nil.
func (c *Changes) Next(ctx context.Context) (Object, error) {
	id := c.id(c.wanted[0])
	found := c.ready[id]
	if !found.fresh() {
		found, _ = c.source.changes.GetIfPresent(id)
	}
	if !found.fresh() {
		var err error
		if c.ready, err = once(ctx, c.source, fmt.Sprint("change", id), c.read); err != nil {
			return Object{}, err
		}
		found = c.ready[id]
	}
	if c.wanted = c.wanted[1:]; len(c.wanted) == 0 {
		c.wanted, c.ready = nil, nil
	}
	return found.Object, nil
}

func (c *Changes) id(r tidemark.Revision) changeID { return changeID{c.epoch, c.maxSize, r.Key, r.TID} }

func (c *Changes) read(ctx context.Context) (map[changeID]*change, error) {
	s, began, first := c.source, time.Now(), c.id(c.wanted[0])
	// Another read may have ended since this caller looked.
	if found, _ := s.changes.GetIfPresent(first); found.fresh() {
		return map[changeID]*change{first: found}, nil
	}
	revisions, err := s.store.Exact(ctx, c.wanted[:min(len(c.wanted), readLength)], budget(c.maxSize))
	if err != nil {
		return nil, err
	}
	all := make(map[changeID]*change, len(revisions))
	for i := range revisions {
		r, found := &revisions[i], &change{read: began}
		if r.TID != 0 {
			json := append(appendText(room(r), `{"space":"objects","key":`, string(r.Key)), `,"deleted":false`...)
			if found.Object, err = s.encode(ctx, json, r, c.maxSize); err != nil && !isGone(err) {
				return nil, err
			}
		}
		all[c.id(c.wanted[i])] = found
		s.changes.Set(c.id(c.wanted[i]), found)
	}
	return all, nil
}
