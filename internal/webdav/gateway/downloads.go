package gateway

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	// HoldBack is how long a small body is given to arrive whole. One that is cut short
	// in that time is a clean error, and any other is passed on as it comes.
	HoldBack = 250 * time.Millisecond
	// A small body is cached before its readers have all of it, so that their next read is a hit.
	small = 1 << 20
)

// download is a body on its way from the origin to the cache.
type download struct {
	spool *dav.Spool
	// size is -1 if only the end will tell.
	size int64
	// overflow is what did not fit in the spool, for the first reader who gets there. The others ask the origin again.
	overflow atomic.Pointer[io.ReadCloser]
	again    func(context.Context) (*dav.Response, error)
}

// download makes a whole file the flight's answer, and caches it. It reports false, and has done nothing, if it cannot.
func (g *Gateway) download(f *flight, response *dav.Response) bool {
	size, limit := response.ContentLength, int64(g.Settings.MaxValueSize)
	// With neither a length nor chunks, a body that was cut short looks whole.
	if size > limit || size < 0 && len(response.TransferEncoding) == 0 {
		return false
	}
	spool, err := g.Disk.NewSpool(size)
	if err != nil {
		g.Logger.Warn("a body is passed on uncached", "error", err)
		return false
	}
	response.StatusCode, response.Header = http.StatusOK, dav.Without(response.Header, "Content-Range")
	a := f.newAnswer(response)
	a.Unsettled = dav.Unsettled(a.Header)
	a.download = &download{spool: spool, size: size, again: func(ctx context.Context) (*dav.Response, error) {
		r := without(f.Request, selectors...)
		r.Transfer = true
		r.Header.Set("Accept-Encoding", "identity")
		return g.ask(ctx, r)
	}}
	if size > small {
		f.announce()
	}
	defer time.AfterFunc(HoldBack, f.announce).Stop()

	switch a.Digest, err = a.download.fill(response.Body, limit); {
	case errors.Is(err, dav.ErrNoRoom):
		g.drop(f, false, nil)
	case err != nil:
		g.rest(f, err, 0)
	default:
		if size, _ = spool.State(); size > small {
			f.release()
		}
		g.storeBody(f, spool)
		return true
	}
	spool.End(err)
	return true
}

// fill copies a body to the spool, and returns its digest. It keeps open one that does not fit.
func (d *download) fill(body io.ReadCloser, limit int64) ([]byte, error) {
	digest, buffer := sha256.New(), make([]byte, 64<<10)
	for size := int64(0); ; {
		n, end := body.Read(buffer)
		err := dav.ErrNoRoom
		if size += int64(n); size <= limit {
			_, err = d.spool.Write(buffer[:n])
		}
		if err != nil {
			d.overflow.Store(new(withStart(buffer[:n], body)))
			return nil, err
		}
		if digest.Write(buffer[:n]); errors.Is(end, io.EOF) {
			return digest.Sum(nil), body.Close()
		} else if end != nil {
			_ = body.Close()
			return nil, end
		}
	}
}

func (d *download) close() {
	if d.spool.Close(); d.overflow.Load() != nil {
		_ = (*d.overflow.Load()).Close()
	}
}

// storeBody has a flight's answer recorded. Its bytes, which a 304 has none of, are written only if they are new.
func (g *Gateway) storeBody(f *flight, spool *dav.Spool) {
	same := f.held != nil && f.held.body != nil && bytes.Equal(f.held.Digest, f.answer.Digest)
	if f.held != nil && !same {
		g.void(f.key, f.began)
	}
	if g.mayStore(f) {
		f.chores = append(f.chores, func() { g.writeBody(f, spool, same) })
	}
}

func (g *Gateway) writeBody(f *flight, spool *dav.Spool, same bool) {
	record, id := *f.answer.Record, f.Realm.Entry(f.ID)
	body := pg.Write{Space: tidemark.Bodies, Key: id, ETag: storedETag(&record), ContentType: record.Header.Get("Content-Type")}
	if tidemark.Key(body.ContentType).Validate() != nil {
		body.ContentType = "application/octet-stream"
	}
	var held *pg.Revision
	var size int64
	if f.held != nil {
		held = f.held.body
	}
	if same {
		body.Value, body.Blob, size = held.Value, held.Blob, held.Size
	} else {
		body.Body = spool.Written()
		if size, _ = spool.State(); size <= pg.InlineLimit {
			body.Value, body.Body = make([]byte, size), nil
			if _, err := io.ReadFull(spool.Written(), body.Value); err != nil {
				return
			}
		}
	}
	g.accept(f.Realm, f.began, f.base)
	c := pg.Commit{Checks: append(f.unfenced(), unchanged(body, f.base), unchanged(record.Write(), f.base))}
	var beside []pg.Commit
	if same && held.ETag == body.ETag && held.ContentType == body.ContentType {
		record.BodyTID = held.TID
	} else {
		own, _ := g.Cache.Properties(g.life, id, invalidations.Freshness{Relaxed: true})
		switch c.Writes = []pg.Write{body}; {
		case own.Revision == nil || own.TID > f.base:
		case own.Decoded == nil || isPartial(own.Decoded):
			if w := partial(id, record.Header, size); f.Realm == "" {
				beside = []pg.Commit{{Writes: []pg.Write{w}, Checks: append(f.unfenced(), unchanged(w, f.base))}}
			}
		case !same && (!hasLength(own.Decoded, size) || held != nil && !agrees(own.Decoded, record.Header, size)):
			// A client that has been given a new file must not then be listed the old one.
			c.Writes = append(c.Writes, ledger.Erase(tidemark.Properties, id))
		}
	}
	c.Writes = append(c.Writes, record.Write())
	g.commit(append(beside, c)...)
}

// partial writes what a GET tells of a file's properties, so that the cache's own routes find its body with no etag given.
func partial(id tidemark.Key, header http.Header, size int64) pg.Write {
	values := map[string]string{contentLength: strconv.FormatInt(size, 10)}
	for name, field := range map[string]string{resource.ETag: "Etag", lastModified: "Last-Modified", "{DAV:}getcontenttype": "Content-Type"} {
		if value := header.Get(field); tidemark.Key(value).Validate() == nil {
			values[name] = dav.EscapeText(value)
		}
	}
	return pg.Write{Space: tidemark.Properties, Key: id, Value: resource.Trusted(values).Encode()}
}

// isPartial reports whether properties did not come from a PROPFIND, and so can answer none.
func isPartial(p *resource.Properties) bool { return dav.Fetched(p).IsZero() }

func (d *download) failure() error {
	if _, end := d.spool.State(); !errors.Is(end, io.EOF) && !errors.Is(end, dav.ErrNoRoom) {
		return end
	}
	return nil
}

// give makes the download a reply's body.
func (d *download) give(ctx context.Context, reply *Reply) {
	size := d.size
	if arrived, end := d.spool.State(); errors.Is(end, io.EOF) {
		size = arrived
	}
	r := &downloadReader{ctx: ctx, download: d, ReadSeeker: d.spool.Follow(ctx, size)}
	reply.closers = append(reply.closers, r.close)
	if size >= 0 {
		reply.Content = r
	} else {
		reply.Stream, reply.Length = r, -1
	}
}

// downloadReader follows a spool. If the body outgrows that, it goes on with a response of its own.
type downloadReader struct {
	ctx context.Context
	*download
	io.ReadSeeker
	rest io.ReadCloser
}

var errChanged = tidemark.ErrBadOrigin.Errorf("the file changed at the origin while it was being read")

func (r *downloadReader) Read(p []byte) (int, error) {
	if r.rest != nil {
		return r.rest.Read(p)
	}
	n, err := r.ReadSeeker.Read(p)
	if errors.Is(err, dav.ErrNoRoom) {
		err = r.resume()
	}
	return n, err
}

func (r *downloadReader) Seek(offset int64, whence int) (int64, error) {
	if r.rest != nil {
		return 0, dav.ErrNoRoom
	}
	return r.ReadSeeker.Seek(offset, whence)
}

// resume skips to the reader's place in the overflow or else in a new response, provided that it begins with the same bytes.
func (r *downloadReader) resume() error {
	offset, _ := r.Seek(0, io.SeekCurrent)
	if overflow := r.overflow.Swap(nil); overflow != nil {
		r.rest = *overflow
		spooled, _ := r.spool.State()
		_, err := io.CopyN(io.Discard, r.rest, offset-spooled)
		return err
	}
	response, err := r.again(r.ctx)
	if err != nil {
		return err
	}
	r.rest = response.Body
	had, has := sha256.New(), sha256.New()
	spooled, unreadable := io.Copy(had, r.spool.Written())
	if _, err = io.CopyN(has, r.rest, spooled); err == nil {
		_, err = io.CopyN(io.Discard, r.rest, offset-spooled)
	}
	if response.StatusCode != http.StatusOK || errors.Is(err, io.EOF) || r.size >= 0 && r.size != response.ContentLength || err == nil && !bytes.Equal(had.Sum(nil), has.Sum(nil)) {
		return errChanged
	}
	return cmp.Or(unreadable, err)
}

func (r *downloadReader) close() {
	if r.rest != nil {
		_ = r.rest.Close()
	}
}
