package gateway

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"io"
	"math"
	"path"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tidemark-db/tidemark"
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
	// key and version are set for a listing that is worth keeping compressed.
	key     tidemark.Key
	version version
}

// version is the newest of the revisions that a listing is made of.
type version struct {
	epoch uint64
	tid   tidemark.TID
}

func newListing(m *dav.Multistatus, deep bool, fetched time.Time) (l *Listing, odd []*dav.Described) {
	all := []*dav.Described{m.Self}
	if deep {
		var children []*dav.Described
		children, odd = m.Others()
		all = append(append(all, children...), odd...)
	}
	l = new(Listing)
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

type (
	// compressed keeps listings as they were last sent with gzip, which would cost more than all else in a hit.
	compressed struct {
		*otter.Cache[rendering, compressedListing]
	}
	rendering struct {
		record tidemark.Key
		query  string
		prefix dav.Prefix
	}
	compressedListing struct {
		version version
		data    []byte
	}
)

func newCompressed(maxBytes int64) compressed {
	return compressed{otter.Must(&otter.Options[rendering, compressedListing]{
		MaximumWeight: uint64(max(maxBytes, 1)),
		Weigher: func(r rendering, l compressedListing) uint32 {
			return uint32(min(len(r.record)+len(r.query)+len(r.prefix)+cap(l.data)+200, math.MaxInt32))
		},
	})}
}

// Gzipped returns what Render writes, compressed. It must not be modified.
func (g *Gateway) Gzipped(l *Listing, prefix dav.Prefix) []byte {
	key := rendering{l.key, l.query.Key(), prefix}
	if kept, ok := g.compressed.GetIfPresent(key); ok && kept.version == l.version {
		return kept.data
	}
	var out bytes.Buffer
	_ = Compress(&out, func(w io.Writer) error { return l.Render(w, prefix) })
	if l.key != "" {
		g.compressed.Set(key, compressedListing{l.version, out.Bytes()})
	}
	return out.Bytes()
}
