package client

import (
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
)

// List is [Snapshot.List] with what the transaction had written when the loop began. Those keys have
// the largest tid there is, and one that is set to a blob has no value and a size of -1.
//
// The commit requires that no key has been created, changed or deleted in the part of the range
// that the loop has passed. A folder counts with all that is in it.
func (t *Tx) List(ctx context.Context, q Query) iter.Seq2[Listed, error] {
	return limited(q.Limit, func(yield func(Listed, error) bool) {
		place := -1
		passed := func(r Range) {
			if place < 0 {
				place, t.listed = len(t.listed), append(t.listed, r)
			}
			t.listed[place] = r
		}
		for e, err := range t.overlay(q).list(ctx) {
			if err == nil {
				passed(q.keys().through(e, q.Reverse))
			}
			if !yield(e, err) || err != nil {
				return
			}
		}
		passed(q.keys())
	})
}

// overlay is what a transaction has done within a query's range.
type overlay struct {
	snapshot *Snapshot
	query    Query
	// added is what its writes put into the listing, in order.
	added []Listed
	// deleted, which is sorted, and prefixes are what it takes out.
	deleted  []tidemark.Key
	prefixes []string
}

func (t *Tx) overlay(q Query) overlay {
	o := overlay{snapshot: t.snapshot, query: q, prefixes: slices.Clone(t.prefixes)}
	for _, w := range t.writes {
		switch {
		case !q.keys().has(w.Key):
		case w.Delete:
			o.deleted = append(o.deleted, w.Key)
		default:
			o.added = append(o.added, q.entryOf(w))
		}
	}
	slices.Sort(o.deleted)
	slices.SortFunc(o.added, q.compare)
	o.added = slices.CompactFunc(o.added, func(a, b Listed) bool { return a.Key == b.Key })
	return o
}

func (q Query) entryOf(w Write) Listed {
	if folder := q.folder(w.Key); folder != "" {
		return Listed{Revision: tidemark.Revision{Key: folder}, Folder: true}
	}
	e := Listed{Revision: w.revision()}
	if w.Blob != "" {
		e.Size = -1
	} else if q.brings(e.Size) {
		e.Value = append([]byte{}, w.Value...)
	}
	return e
}

// list merges the overlay with the snapshot. Its caller must stop at an error.
func (o overlay) list(ctx context.Context) iter.Seq2[Listed, error] {
	return func(yield func(Listed, error) bool) {
		added := o.added
		for stored, err := range o.stored(ctx, o.query) {
			shown := true
			for ; err == nil && len(added) > 0 && o.query.compare(added[0], stored) <= 0; added = added[1:] {
				if shown = added[0].Key != stored.Key; !yield(added[0], nil) {
					return
				}
			}
			if err == nil && shown {
				shown, err = o.spares(ctx, stored)
			}
			if (shown || err != nil) && !yield(stored, err) {
				return
			}
		}
		for _, e := range added {
			if !yield(e, nil) {
				return
			}
		}
	}
}

// stored lists the snapshot, in pages that leave room for what the overlay hides.
func (o overlay) stored(ctx context.Context, q Query) iter.Seq2[Listed, error] {
	if len(o.prefixes) > 0 {
		q.Limit = 0
	} else if q.Limit > 0 {
		q.Limit = min(q.Limit, mostKeys) + len(o.deleted)
	}
	if under(o.prefixes, tidemark.Key(q.Prefix)) {
		return func(func(Listed, error) bool) {}
	}
	return o.snapshot.scan(ctx, q)
}

// spares reports whether the overlay leaves a key of the snapshot in place, or any key of a folder.
func (o overlay) spares(ctx context.Context, e Listed) (bool, error) {
	at, deleted := slices.BinarySearch(o.deleted, e.Key)
	if !e.Folder {
		return !deleted && !under(o.prefixes, e.Key), nil
	}
	folder := string(e.Key)
	overlaps := func(prefix string) bool {
		return strings.HasPrefix(prefix, folder) || strings.HasPrefix(folder, prefix)
	}
	if (at == len(o.deleted) || !strings.HasPrefix(string(o.deleted[at]), folder)) && !slices.ContainsFunc(o.prefixes, overlaps) {
		return true, nil
	}
	for inside, err := range o.stored(ctx, Query{Prefix: folder, Start: o.query.Start, End: o.query.End, Limit: 1}) {
		if err != nil {
			return false, err
		}
		if spared, err := o.spares(ctx, inside); spared || err != nil {
			return spared, err
		}
	}
	return false, nil
}
