package replica

import (
	"context"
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
	size := 200
	for _, o := range p.Objects {
		size += 50 + cap(o.JSON)
	}
	return size
}

// Page returns the next objects of a scan as they were at a view, with their values up to a size.
// It fails with [pg.ErrRewound] or [tidemark.ErrPacked] if that state is no longer kept.
func (s *Source) Page(ctx context.Context, view *invalidations.View, scan pg.Scan, maxSize int64) (*Page, error) {
	name := fmt.Sprintf("page %d %d %d %#v", view.Epoch, view.TID, maxSize, scan)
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
		s.pages.Set(name, page)
		return page, nil
	})
}
