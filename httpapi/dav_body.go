package httpapi

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
)

// maxDavBody bounds a file that is held in memory, where it can be sent twice.
const maxDavBody = 1 << 20

// forwardContent gives the request its body as it was sent. The origin decides how large a file may be, and what its encoding means.
func (x *exchange) forwardContent(r *forwarded) error {
	source, err := x.encodedBody(1<<60, "")
	if err != nil {
		return err
	}
	if source.size >= 0 && source.size <= maxDavBody {
		r.Data, err = source.all()
		return err
	}
	r.upload = &upload{source: source, content: source}
	r.Stream, r.Length, r.Gather = r.upload, source.size, func() error { return r.upload.gather(1 << 60) }
	if !source.arrival.digests.expected() {
		return nil
	}
	// Some origins keep what they got of a request that was cut off, so the digest is checked before they see any.
	if err := r.upload.gather(int64(x.api.limits.MaxValueSize)); err != nil {
		return r.upload.end(err)
	}
	return nil
}

// gather has the first bytes of the body, up to a limit, in a spool. It must come before any Read.
func (u *upload) gather(limit int64) (err error) {
	api := u.source.arrival.x.api
	if u.spool == nil {
		u.spool, err = api.config.Gateway.Disk.NewSpool(min(u.source.size, limit))
	}
	if err == nil {
		_, err = io.Copy(u.spool, io.LimitReader(u.source, limit-u.source.read))
		u.content = io.MultiReader(u.spool.Written(), u.source)
	}
	if errors.Is(err, dav.ErrNoRoom) {
		api.config.Logger.Warn("an upload was refused", "error", err)
		return tidemark.ErrOverloaded.Errorf("this node has no room to hold the upload until it can be sent: try again shortly")
	}
	return err
}

// upload is a body that the origin gets while it is being read: on another goroutine, which may outlive the handler.
type upload struct {
	source *body
	spool  *dav.Spool

	mu      sync.Mutex // guards the fields below, and is held during a read
	content io.Reader
	err     error
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.content == nil {
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := u.content.Read(p)
	if !errors.Is(err, io.EOF) {
		u.err = err
	}
	return n, err
}

// end stops the reading. If the exchange failed because the body did on its way here, it says so instead of blaming the origin.
func (u *upload) end(failure error) error {
	interrupted := false
	for ; !u.mu.TryLock(); interrupted = true {
		// A read is waiting for the caller.
		_ = http.NewResponseController(u.source.arrival.x.ResponseWriter).SetReadDeadline(time.Now())
		time.Sleep(time.Millisecond)
	}
	defer u.mu.Unlock()
	if u.content = nil; u.spool != nil {
		u.spool.Close()
	}
	if fault, ours := errors.AsType[*tidemark.Error](u.err); ours && failure != nil && !interrupted {
		return fault
	}
	return failure
}
