package client

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"github.com/tidemark-db/tidemark"
)

// Snapshot is the store as of one tid. It is for one goroutine, and for the duration of its View or Update.
type Snapshot struct {
	client *Client
	at     ticket
	reads  map[tidemark.Key]tidemark.TID
	// stale tells that a read-only node said what the latest commit was.
	stale bool
}

// TID is the last transaction that the snapshot includes.
func (s *Snapshot) TID() tidemark.TID { return s.at.cursor }

// Load returns a key's revision in the snapshot.
func (s *Snapshot) Load(ctx context.Context, key tidemark.Key) (Object, error) {
	o, err := s.client.LoadBefore(ctx, key, s.at.cursor+1)
	switch {
	case s.voided() != nil:
		return Object{}, errVoided
	case err == nil:
		s.reads[key] = o.TID
	case errors.Is(err, tidemark.ErrNotFound), errors.Is(err, tidemark.ErrDeleted):
		s.reads[key] = 0
	}
	o.Stale = s.stale
	return o, err
}

// voided fails if the store's history has been rewound since the snapshot was taken.
func (s *Snapshot) voided() error {
	if s.client.ticket().resets != s.at.resets {
		return errVoided
	}
	return nil
}

// LoadMany returns an object for each key, in their order and with few requests.
// A key that is absent is no error: its object's Exists is false.
func (s *Snapshot) LoadMany(ctx context.Context, keys ...tidemark.Key) ([]Object, error) {
	if err := validate(keys); err != nil {
		return nil, err
	}
	objects := make([]Object, len(keys))
	var missing []tidemark.Key
	var places []int
	for i, key := range keys {
		if !s.client.cached(&objects[i], key, s.at.cursor+1) {
			missing, places = append(missing, key), append(places, i)
		}
	}
	err := s.client.loadInBatches(ctx, missing, s.at.cursor+1, sharedSize, func(part []Object) {
		for _, o := range part {
			objects[places[0]], places = o, places[1:]
		}
	})
	for i := 0; i < len(objects) && err == nil; i++ {
		o := &objects[i]
		if o.Size != int64(len(o.Value)) {
			*o, err = s.Load(ctx, o.Key)
		} else if s.reads[o.Key], o.Stale = 0, s.stale; o.Exists() {
			s.reads[o.Key] = o.TID
		}
	}
	if err = cmp.Or(s.voided(), err); err != nil {
		return nil, err
	}
	return objects, nil
}

// Revisions is LoadMany without the values, however large those are.
func (s *Snapshot) Revisions(ctx context.Context, keys ...tidemark.Key) ([]tidemark.Revision, error) {
	if err := validate(keys); err != nil {
		return nil, err
	}
	revisions := make([]tidemark.Revision, 0, len(keys))
	err := s.client.loadInBatches(ctx, keys, s.at.cursor+1, 0, func(part []Object) {
		for _, o := range part {
			revisions = append(revisions, o.Revision)
		}
	})
	if err = cmp.Or(s.voided(), err); err != nil {
		return nil, err
	}
	return revisions, nil
}

// List is [Client.Scan] in the snapshot. A value that has been erased since fails it, as it would a load.
func (s *Snapshot) List(ctx context.Context, q Query) iter.Seq2[Listed, error] {
	return limited(q.Limit, s.scan(ctx, q))
}

func (s *Snapshot) scan(ctx context.Context, q Query) iter.Seq2[Listed, error] {
	return func(yield func(Listed, error) bool) {
		for e, err := range s.client.scan(ctx, q, s.at.cursor+1) {
			if e.Erased {
				// Only a value that has been replaced since the snapshot can be erased.
				err = readAt(s.at.cursor+1, tidemark.ErrPacked.Errorf("the value of %q at tid %d has been erased", e.Key, e.TID))
			}
			if err = cmp.Or(s.voided(), err); err != nil {
				yield(Listed{}, err)
				return
			}
			if !yield(e, nil) {
				return
			}
		}
		if err := s.voided(); err != nil {
			yield(Listed{}, err)
		}
	}
}

// packedRead is a [tidemark.ErrPacked] with the bound of its read, which tells a snapshot's own from one of another time.
type packedRead struct {
	error
	before tidemark.TID
}

func (p packedRead) Unwrap() error { return p.error }

// readAt notes a read's bound in its error, if that is about a state which is no longer kept.
func readAt(before tidemark.TID, err error) error {
	if errors.Is(err, tidemark.ErrPacked) {
		return packedRead{err, before}
	}
	return err
}

// mostOvertaken is how many snapshots a call may lose to packs and erases. Work that takes longer than the store keeps its history would lose them all.
const mostOvertaken = 10

// View calls fn with a snapshot that includes every commit acknowledged before. If the store's history is
// rewound meanwhile, or a pack or an erase overtakes the snapshot, fn's reads fail, and if it returns
// their error it is called again. After ten overtaken snapshots, View returns that [tidemark.ErrPacked].
func (c *Client) View(ctx context.Context, fn func(*Snapshot) error) error {
	for overtaken := 0; ; {
		before := c.ticket()
		readOnly, err := c.sync(ctx)
		if err != nil {
			return err
		}
		at := c.ticket()
		if at.resets != before.resets {
			continue
		}
		err = fn(&Snapshot{client: c, at: at, reads: map[tidemark.Key]tidemark.TID{}, stale: readOnly})
		if packed, ok := errors.AsType[packedRead](err); ok && packed.before == at.cursor+1 {
			if overtaken++; overtaken < mostOvertaken {
				continue
			}
		}
		if !errors.Is(err, errVoided) {
			return err
		}
	}
}
