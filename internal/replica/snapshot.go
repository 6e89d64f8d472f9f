package replica

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strconv"

	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// Page is a part of a snapshot, in order of key. It is shared, and must not be modified.
type Page struct {
	Objects []Object
	// Rest is what follows it.
	Rest pg.Scan
}

func (p *Page) size() int {
	// The scan has two bounds, which may be as long as keys.
	size := 2500
	for _, o := range p.Objects {
		size += 50 + cap(o.JSON)
	}
	return size
}

// digest is a short name for what may be long, and chosen by a caller.
func digest(format string, args ...any) string {
	sum := sha256.Sum256(fmt.Appendf(nil, format, args...))
	return string(sum[:])
}

// Like returns a view at which the objects that a filter selects are as they are at another:
// that of a recent snapshot if there is one, since its pages can then be shared.
func (s *Source) Like(view *invalidations.View, filter invalidations.Filter) *invalidations.View {
	name := digest("%q %q", filter.Prefixes, filter.Keys)
	if recent, ok := s.views.GetIfPresent(name); ok && recent.TID >= view.PackHorizon && recent.TID >= view.LogFloor && s.follower.Untouched(filter, recent, view) {
		return recent
	}
	s.views.Set(name, view)
	return view
}

// Page returns the next objects of a scan as they were at a view, with their values up to a size.
// It fails with [pg.ErrRewound] or [tidemark.ErrPacked] if that state is no longer kept.
func (s *Source) Page(ctx context.Context, view *invalidations.View, scan pg.Scan, maxSize int64) (*Page, error) {
	name := digest("page %d %d %d %#v", view.Epoch, view.TID, maxSize, scan)
	return once(ctx, s, name, func(ctx context.Context) (*Page, error) {
		if page, ok := s.pages.GetIfPresent(name); ok {
			return page, nil
		}
		revisions, rest, err := s.store.Step(ctx, view.Cursor, scan, budget(maxSize))
		if err != nil {
			return nil, err
		}
		page := &Page{Objects: make([]Object, len(revisions)), Rest: rest}
		for i := range revisions {
			r := &revisions[i]
			json := strconv.AppendInt(append(appendText(room(r), `{"key":`, string(r.Key)), `,"tid":`...), int64(r.TID), 10)
			if page.Objects[i], err = s.encode(ctx, json, r, maxSize); err != nil {
				return nil, err
			}
		}
		if len(page.Objects) > 0 {
			s.pages.Set(name, page)
		}
		return page, nil
	})
}
