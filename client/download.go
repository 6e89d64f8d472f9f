package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// get loads one key. Unless whole, a value too large for the cache is left in the reader.
func (a attempt) get(ctx context.Context, key tidemark.Key, before tidemark.TID, whole bool) (Object, io.ReadCloser, error) {
	c, t := a.client, a.client.ticket()
	query := t.fresh()
	if before != latest {
		query.Set("before", before.String())
	}
	ctx, cancel := context.WithCancel(ctx)
	answer, err := a.do(ctx, request{path: "/v1/objects/", key: key, query: query, resumable: true})
	if err != nil {
		cancel()
		return Object{}, nil, err
	}
	o, err := a.describe(ctx, answer, key)
	if err = cmp.Or(err, t.check(o.AsOf)); err == nil && o.TID >= before {
		err = foreign(answer.Response)
	}
	value := &download{body: answer.Body, size: o.Size, cancel: cancel, resume: func(from int64, p []byte) (io.ReadCloser, int, error) {
		return c.resume(ctx, o.Revision, from, p)
	}}
	switch {
	case err != nil || !o.Exists():
	case !whole && o.Size > c.cache.largest:
		if err = c.admit(t, before, o); err == nil {
			return o, value, nil
		}
	default:
		o.Value, err = value.all()
	}
	if _ = value.Close(); err == nil {
		err = c.admit(t, before, o)
	}
	return o, nil, err
}

// describe reads what a reply says of its revision or absence.
func (a attempt) describe(ctx context.Context, answer *reply, key tidemark.Key) (o Object, err error) {
	if answer.StatusCode != http.StatusOK {
		if err = answer.problem(); !isAny(err, tidemark.ErrDeleted, tidemark.ErrNotFound) {
			return o, err
		}
	}
	o = Object{Revision: tidemark.Revision{Key: key, Deleted: errors.Is(err, tidemark.ErrDeleted)}, Stale: answer.session.hello.ReadOnly}
	var hasTID, hasAsOf bool
	o.TID, hasTID = answer.tid(wire.HeaderTID)
	o.AsOf, hasAsOf = answer.tid(wire.HeaderAsOf)
	o.NextTID, _ = answer.tid(wire.HeaderNextTID)
	switch {
	case !hasTID || !hasAsOf || o.Exists() != (err == nil):
		return o, foreign(answer.Response)
	case !o.Exists():
		return o, nil
	}
	o.ContentType, o.Lease = answer.Header.Get("Content-Type"), answer.Header.Get(wire.HeaderLease)
	if o.Size, err = answer.size(); err == nil && o.Size < 0 {
		err = a.loadMany(ctx, []tidemark.Key{key}, o.TID+1, 0, func(found []Object) { o.Size = found[0].Size })
	}
	return o, err
}

func (r *reply) tid(header string) (tid tidemark.TID, has bool) {
	if text := r.Header.Get(header); text != "" {
		tid, err := tidemark.ParseTID(text)
		return tid, err == nil
	}
	return 0, false
}

// size returns the size of the value in a reply, or -1 if nothing tells it.
func (r *reply) size() (int64, error) {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return 0, altered("it came encoded as %.20q", encoding)
	}
	size, err := strconv.ParseInt(r.Header.Get(wire.HeaderSize), 10, 64)
	if err != nil {
		return r.ContentLength, nil
	}
	return size, nil
}

func altered(format string, args ...any) error {
	return final{tidemark.ErrUnavailable.Errorf("the value has been altered on its way, as by a proxy: "+format, args...)}
}

// download yields exactly a value's size, or fails.
type download struct {
	mu         sync.Mutex // guards changes of body against Close, which may interrupt a Read
	body       io.ReadCloser
	size, read int64
	// resume, if set, opens the rest of the value and reads the first of that into p, until cancel is called.
	resume func(from int64, p []byte) (io.ReadCloser, int, error)
	cancel context.CancelFunc
	err    error
}

func (d *download) Read(p []byte) (n int, _ error) {
	if d.err != nil || len(p) == 0 {
		return 0, d.err
	}
	p = p[:min(int64(len(p)), d.size-d.read)]
	n, d.err = d.body.Read(p)
	switch {
	case d.resume == nil || !errors.Is(d.err, errNoReply):
	case n > 0 || len(p) == 0:
		// The next Read meets the failure again.
		d.err = nil
	default:
		_ = d.body.Close()
		rest, more, err := d.resume(d.read, p)
		d.mu.Lock()
		d.body, n, d.err = rest, more, err
		d.mu.Unlock()
	}
	switch d.read += int64(n); {
	case d.read == d.size:
		// The last bytes are held back if more follow, since a caller who knows the size would not ask again.
		if more, _ := io.ReadFull(d.body, make([]byte, 1)); more > 0 {
			n, d.err = 0, altered("it is longer than its %d bytes", d.size)
		} else {
			d.err = io.EOF
		}
	case errors.Is(d.err, io.EOF):
		d.err = altered("it ended after %d of its %d bytes", d.read, d.size)
	}
	return n, d.err
}

func (d *download) all() ([]byte, error) {
	// The spare byte has Read look for the end of a value that is empty.
	value := make([]byte, d.size+1)
	for d.err == nil {
		_, _ = d.Read(value[d.read:])
	}
	if !errors.Is(d.err, io.EOF) {
		return nil, d.err
	}
	return value[:d.size], nil
}

func (d *download) Close() error {
	if d.cancel != nil {
		d.cancel()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.body.Close()
}

// resume fetches a revision's value from an offset on, from any node, and reads the first of that into p.
func (c *Client) resume(ctx context.Context, r tidemark.Revision, from int64, p []byte) (rest io.ReadCloser, n int, err error) {
	rest = http.NoBody
	err = c.retry(ctx, func(a attempt) error {
		query, header := url.Values{"tid": {r.TID.String()}, "min_tid": {r.TID.String()}}, http.Header{"Range": {fmt.Sprintf("bytes=%d-", from)}}
		answer, err := a.do(ctx, request{path: "/v1/objects/", key: r.Key, query: query, header: header, resumable: true})
		if err != nil {
			return err
		}
		switch tid, _ := answer.tid(wire.HeaderTID); {
		case answer.StatusCode >= http.StatusMultipleChoices:
			if err = answer.problem(); errors.Is(err, tidemark.ErrNotFound) {
				err = final{errVoided}
			}
		case tid != r.TID:
			err = foreign(answer.Response)
		case answer.StatusCode == http.StatusOK:
			_, err = io.CopyN(io.Discard, answer.Body, from)
		case !strings.HasPrefix(answer.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", from)):
			err = foreign(answer.Response)
		}
		if err == nil {
			n, err = io.ReadAtLeast(answer.Body, p, 1)
		}
		if err != nil {
			_ = answer.Body.Close()
			return err
		}
		rest = answer.Body
		return nil
	})
	return rest, n, err
}
