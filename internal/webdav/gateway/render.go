package gateway

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"io"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
)

// Member is a resource and its properties. An odd one has no ID.
type Member struct {
	ID string
	*resource.Properties
	oddName string
}

// Name is empty for an odd member that is no child, or that the origin did not describe.
func (m Member) Name() string {
	if m.ID == "" {
		return m.oddName
	}
	return path.Base(m.ID)
}

// Listing is a resource and then its members, with all that a query needs.
type Listing struct {
	Members []Member
	query   dav.Query
	// locked tells that a lock's timeout counts down, so that no two renderings are the same.
	locked bool
	// kept tells that the listing outlives its request, and so do plain and gzipped, which are how it was last sent.
	kept           bool
	plain, gzipped atomic.Pointer[rendering]
}

type rendering struct {
	prefix dav.Prefix
	data   []byte
}

func newListing(m *dav.Multistatus, q dav.Query, deep bool, fetched time.Time) (l *Listing, odd []*dav.Described) {
	all := []*dav.Described{m.Self}
	if deep {
		var children []*dav.Described
		children, odd = m.Others()
		all = append(append(all, children...), odd...)
	}
	l = &Listing{query: q}
	for _, d := range all {
		d.Properties[resource.CachedTime] = fetched.Format(time.RFC3339Nano)
		l.add(d.ID, d.Name, resource.Trusted(d.Properties))
	}
	return l, odd
}

func (l *Listing) add(id, name string, p *resource.Properties) {
	l.Members, l.locked = append(l.Members, Member{id, p, name}), l.locked || dav.IsLocked(p)
}

// Render writes the multistatus.
func (l *Listing) Render(to io.Writer, prefix dav.Prefix) error {
	out, now, key := bufio.NewWriterSize(to, min(len(l.Members)<<10, 64<<10)), time.Now(), l.query.Key()+string(prefix)
	_, _ = out.WriteString(dav.MultistatusStart)
	for _, m := range l.Members {
		render := func() string { return l.query.Render(prefix, m.ID, m.Properties, now) }
		if l.locked && dav.IsLocked(m.Properties) {
			_, _ = out.WriteString(render())
		} else {
			_, _ = out.WriteString(m.Rendered(key, render))
		}
	}
	_, _ = out.WriteString(dav.MultistatusEnd)
	return out.Flush()
}

var gzipWriters = sync.Pool{New: func() any {
	w, _ := gzip.NewWriterLevel(nil, 5)
	return w
}}

// Compress has fill write through gzip.
func Compress(to io.Writer, fill func(io.Writer) error) error {
	w, _ := gzipWriters.Get().(*gzip.Writer)
	defer gzipWriters.Put(w)
	w.Reset(to)
	if err := fill(w); err != nil {
		return err
	}
	return w.Close()
}

// Bytes returns what Render writes, which must not be modified. Unless it is to be compressed,
// it returns nil for a listing that is better written as it is rendered.
func (l *Listing) Bytes(prefix dav.Prefix, compress bool) []byte {
	last := &l.plain
	if compress {
		last = &l.gzipped
	} else if !l.kept {
		return nil
	}
	if known := last.Load(); known != nil && known.prefix == prefix && !l.locked {
		return known.data
	}
	var out bytes.Buffer
	if compress {
		_ = Compress(&out, func(w io.Writer) error { return l.Render(w, prefix) })
	} else {
		_ = l.Render(&out, prefix)
	}
	last.Store(&rendering{prefix, bytes.Clone(out.Bytes())})
	return out.Bytes()
}
