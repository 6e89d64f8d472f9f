package httpapi

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/pg"
)

// transferMemory is about what streaming a value of any size holds at a time.
const transferMemory = 1 << 20

// body reads a request's body within a size limit, and gives up on a sender that stalls.
type body struct {
	x     *exchange
	limit settings.Bytes
	flag  string
	read  int64
	err   error
}

func (x *exchange) body(limit settings.Bytes, flag string) (*body, error) {
	b, header := &body{x: x, limit: limit, flag: flag}, x.request.Header
	switch encoding := header.Get("Content-Encoding"); {
	case x.request.ContentLength > int64(limit):
		return nil, b.tooLarge()
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		return nil, tidemark.ErrInvalidRequest.Errorf("Content-Encoding %.40q is not supported: send the bytes themselves", encoding)
	case header.Get("Content-Range") != "":
		return nil, tidemark.ErrInvalidRequest.Errorf("Content-Range is not supported: a value is written whole")
	}
	return b, nil
}

func (b *body) tooLarge() error {
	return tidemark.ErrTooLarge.Errorf("the request's body is larger than %s (%s)", b.limit, b.flag)
}

func (b *body) Read(p []byte) (int, error) {
	// After the end, the server itself reads the connection, and must find no deadline on it.
	if b.err != nil {
		return 0, b.err
	}
	controller, stall := http.NewResponseController(b.x.ResponseWriter), b.x.api.limits.StallTimeout
	_ = controller.SetReadDeadline(time.Now().Add(stall))
	n, err := b.x.request.Body.Read(p)
	switch b.read += int64(n); {
	case b.read > int64(b.limit):
		b.err = b.tooLarge()
	case err == io.EOF:
		_ = controller.SetReadDeadline(time.Time{})
		b.err = err
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.err = tidemark.ErrInvalidRequest.Errorf("nothing of the request's body arrived for %s (--stall-timeout); nothing was written", stall)
	case err != nil:
		b.err = tidemark.ErrInvalidRequest.Errorf("the request's body was cut short after %d bytes; nothing was written", b.read)
	}
	return n, b.err
}

// all reads the whole body. Memory is claimed as bytes arrive, not as they are announced.
func (b *body) all() ([]byte, error) {
	announced := b.x.request.ContentLength
	var data []byte
	for {
		if len(data) == cap(data) {
			more := max(int64(len(data)), 4<<10)
			if announced >= 0 {
				more = min(max(more, 256<<10), announced+1-int64(len(data)))
			}
			if err := b.x.reserve(more); err != nil {
				return nil, err
			}
			data = slices.Grow(data, int(more))
		}
		n, err := b.Read(data[len(data):cap(data)])
		if data = data[:len(data)+n]; errors.Is(err, io.EOF) {
			return data, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// value returns the body of a request that stores it. A write that is bound to
// fail is refused here, before the client is told to continue.
func (x *exchange) value() (*body, error) {
	if x.invalid != nil {
		return nil, x.invalid
	}
	if err := x.api.config.Store.Writable(); err != nil {
		return nil, err
	}
	return x.body(x.api.limits.MaxValueSize, "--max-value-size")
}

// setValue gives a write the request's body and content type.
func (x *exchange) setValue(w *pg.Write) error {
	b, err := x.value()
	if err != nil {
		return err
	}
	w.ContentType = cmp.Or(x.request.Header.Get("Content-Type"), octetStream)
	if size := x.request.ContentLength; size >= 0 && size <= pg.InlineLimit {
		w.Value, err = b.all()
		return err
	}
	w.Body = b
	return x.reserve(transferMemory)
}

const octetStream = "application/octet-stream"
