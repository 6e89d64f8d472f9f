package dav

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"

	"github.com/tidemark-db/tidemark"
)

// Spool is a body on its way from the origin, in a temporary file, which any
// number of readers follow at their own pace.
type Spool struct {
	file *os.File

	mu   sync.Mutex // guards the fields below
	size int64
	// end is io.EOF once the body is whole.
	end   error
	grown chan struct{}
}

// NewSpool returns an empty spool, which must be closed.
func NewSpool() (*Spool, error) {
	file, err := os.CreateTemp("", "tidemark-body-")
	if err != nil {
		return nil, err
	}
	return &Spool{file: file, grown: make(chan struct{})}, os.Remove(file.Name())
}

// Close frees the file.
func (s *Spool) Close() error { return s.file.Close() }

// Fill copies a body in, and returns its size.
func (s *Spool) Fill(body io.Reader) (int64, error) {
	buffer := make([]byte, 64<<10)
	for size := int64(0); ; {
		n, end := body.Read(buffer)
		if end != nil && !errors.Is(end, io.EOF) {
			end = tidemark.ErrBadOrigin.Errorf("the origin's reply was cut short after %d bytes", size+int64(n))
		}
		if _, err := s.file.Write(buffer[:n]); err != nil {
			n, end = 0, err
		}
		size += int64(n)
		s.mu.Lock()
		close(s.grown)
		s.size, s.end, s.grown = size, end, make(chan struct{})
		s.mu.Unlock()
		if errors.Is(end, io.EOF) {
			return size, nil
		} else if end != nil {
			return size, end
		}
	}
}

// Reader returns the first size bytes. Reads wait for them under ctx.
func (s *Spool) Reader(ctx context.Context, size int64) io.ReadSeeker {
	return io.NewSectionReader(follower{ctx, s}, 0, size)
}

type follower struct {
	ctx context.Context
	*Spool
}

func (f follower) ReadAt(p []byte, offset int64) (int, error) {
	for {
		f.mu.Lock()
		size, end, grown := f.size, f.end, f.grown
		f.mu.Unlock()
		if offset+int64(len(p)) <= size || errors.Is(end, io.EOF) {
			return f.file.ReadAt(p, offset)
		} else if end != nil {
			return 0, end
		}
		select {
		case <-grown:
		case <-f.ctx.Done():
			return 0, f.ctx.Err()
		}
	}
}
