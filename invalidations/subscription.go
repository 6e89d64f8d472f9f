package invalidations

import (
	"cmp"
	"context"
	"slices"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

// Request says what to subscribe to.
type Request struct {
	// Since is the cursor to replay from; nil means now.
	Since *tidemark.TID
	// StoreID, if set, is the store that Since came from.
	StoreID string
	Filter  Filter
}

// Subscription is a cursor in the log. It has no queue of its own: it reads the
// node's recent log, or older pages that all subscribers share, so a slow
// subscriber costs no memory and delays no one. It is for one goroutine.
type Subscription struct {
	// Source is the rule that granted the replay.
	Source wire.Source

	follower *Follower
	filter   Filter
	storeID  string
	ready    chan struct{}

	// The owner uses these holding Follower.mu shared; the follower, exclusively.
	cursor tidemark.TID
	// parked means that nothing after cursor, up to the view, passes the filter.
	parked bool
	err    error
}

// Subscribe applies the replay policy. A refusal is a [tidemark.ErrVerifyRequired],
// and comes with the view it was made at. The subscription must be closed.
func (f *Follower) Subscribe(ctx context.Context, request Request) (sub *Subscription, at *View, err error) {
	err = f.Read(ctx, Freshness{}, func(view *View) (err error) {
		at = view
		sub, err = f.subscribe(ctx, view, request)
		return err
	})
	return sub, at, err
}

func (f *Follower) subscribe(ctx context.Context, view *View, request Request) (*Subscription, error) {
	from := view.Cursor
	if request.Since != nil {
		from.TID = *request.Since
	}
	if request.StoreID != "" {
		from.StoreID = request.StoreID
	}
	source := wire.SourceQueue
	if from != view.Cursor {
		missed, head, err := f.store.CountAfter(ctx, from.TID, f.config.Policy.QueueSize+1)
		if err != nil {
			return nil, err
		}
		if source, err = f.config.Policy.decide(newGap(from, head, missed, view.Standby)); err != nil {
			return nil, err
		}
		// The cursor must not be ahead of the view, nor from another history than the view.
		if _, err := f.Sync(); err != nil {
			return nil, err
		}
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failure != nil {
		return nil, f.failure
	}
	if now := f.View(); now.Epoch != view.Epoch || now.TID < from.TID {
		return nil, pg.ErrRewound
	}
	sub := &Subscription{Source: source, follower: f, filter: request.Filter, storeID: from.StoreID, cursor: from.TID, ready: make(chan struct{}, 1)}
	f.subscribers.add(sub)
	return sub, nil
}

// Untouched reports whether it is known that no change which passes a filter lies between two views.
func (f *Follower) Untouched(filter Filter, from, to *View) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	entries, held := f.recent.after(from.TID)
	return held && from.Epoch == to.Epoch && to.Epoch == f.View().Epoch && from.TID <= to.TID &&
		!slices.ContainsFunc(entries, func(i *Invalidation) bool { return i.TID <= to.TID && slices.ContainsFunc(i.Changes, filter.matches) })
}

// Subscribers returns how many subscriptions are open.
func (f *Follower) Subscribers() int {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return len(f.subscribers.all)
}

// Close ends the subscription.
func (s *Subscription) Close() {
	s.follower.mu.Lock()
	defer s.follower.mu.Unlock()
	s.follower.subscribers.remove(s)
}

// Ready signals that Next may have news, after it has reported none More.
func (s *Subscription) Ready() <-chan struct{} { return s.ready }

// Page is a stretch of a subscription.
type Page struct {
	Invalidations []*Invalidation
	// Through is the new cursor: nothing up to it remains to be sent.
	Through tidemark.TID
	// More tells that the node has followed the log beyond Through.
	More bool
}

// pageBytes bounds what a subscriber holds at a time, unless one transaction is larger.
const pageBytes = 256 << 10

// Next returns up to limit invalidations, without waiting for new ones. An error
// is final: [tidemark.ErrVerifyRequired] if the log does not continue from the cursor.
func (s *Subscription) Next(ctx context.Context, limit int) (Page, error) {
	page, held, err := s.nextFromMemory(limit)
	if held || err != nil {
		return page, err
	}
	older, err := s.follower.readOlder(ctx, pg.Cursor{StoreID: s.storeID, TID: page.Through})
	s.follower.mu.RLock()
	defer s.follower.mu.RUnlock()
	if err = cmp.Or(s.err, err); err != nil {
		return Page{}, err
	}
	return s.take(older.entries, limit), nil
}

func (s *Subscription) nextFromMemory(limit int) (page Page, held bool, err error) {
	f := s.follower
	f.mu.RLock()
	defer f.mu.RUnlock()
	if s.err != nil {
		return Page{}, false, s.err
	}
	if s.parked {
		s.cursor = f.View().TID
	}
	entries, held := f.recent.after(s.cursor)
	if !held {
		entries, held = f.older.after(s.cursor)
	}
	if !held {
		return Page{Through: s.cursor}, false, nil
	}
	return s.take(entries, limit), true, nil
}

// take moves the cursor over entries that follow it, but never past the view.
func (s *Subscription) take(entries []*Invalidation, limit int) Page {
	var page Page
	last, bytes := s.follower.View().TID, 0
	for _, entry := range entries {
		if entry.TID > last {
			break
		}
		if selected := s.filter.narrow(entry); selected != nil {
			if len(page.Invalidations) == limit || bytes > pageBytes {
				break
			}
			page.Invalidations = append(page.Invalidations, selected)
			bytes += selected.size()
		}
		s.cursor = entry.TID
	}
	page.Through, page.More = s.cursor, s.cursor < last
	s.parked = !page.More
	return page
}

// unpark resumes a parked subscription from a tid after which there is news for it.
func (s *Subscription) unpark(after tidemark.TID) {
	if s.parked {
		s.parked, s.cursor = false, after
		s.signal()
	}
}

func (s *Subscription) signal() {
	select {
	case s.ready <- struct{}{}:
	default:
	}
}
