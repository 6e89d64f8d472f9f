package dav

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"
)

// ErrNoRoom means that a body does not fit in its spool.
var ErrNoRoom = errors.New("there is no room for the body in a temporary file")

// Disk bounds the bytes in all of a node's spools.
type Disk struct {
	Limit int64
	used  atomic.Int64
}

// Spool is a body on its way through the node, in a temporary file, which any
// number of readers follow at their own pace.
type Spool struct {
	disk *Disk
	file *os.File
	// reserved is its share of the disk.
	reserved int64

	mu   sync.Mutex // guards the fields below
	size int64
	// end is io.EOF once the body is whole.
	end   error
	grown chan struct{}
}

// NewSpool returns an empty spool with room set aside for a size, if that is known. It must be closed.
func (d *Disk) NewSpool(size int64) (*Spool, error) {
	s := &Spool{disk: d, grown: make(chan struct{})}
	if !s.reserve(size) {
		return nil, ErrNoRoom
	}
	file, err := os.CreateTemp("", "tidemark-body-")
	if err != nil {
		d.used.Add(-s.reserved)
		return nil, errors.Join(ErrNoRoom, err)
	}
	// Windows refuses while the file is open, and Close does it there.
	_ = os.Remove(file.Name())
	s.file = file
	return s, nil
}

func (s *Spool) reserve(size int64) bool {
	more := max(size-s.reserved, 0)
	if s.disk.used.Add(more) > s.disk.Limit {
		s.disk.used.Add(-more)
		return false
	}
	s.reserved += more
	return true
}

// Close frees the file. Writing must be over.
func (s *Spool) Close() {
	_ = s.file.Close()
	_ = os.Remove(s.file.Name())
	s.disk.used.Add(-s.reserved)
}

// Write adds all of p, or fails with ErrNoRoom and adds nothing.
func (s *Spool) Write(p []byte) (int, error) {
	size, _ := s.State()
	if !s.reserve(size + int64(len(p))) {
		return 0, ErrNoRoom
	}
	if _, err := s.file.Write(p); err != nil {
		return 0, errors.Join(ErrNoRoom, err)
	}
	s.publish(size+int64(len(p)), nil)
	return len(p), nil
}

// End tells readers that nothing more will come: with io.EOF if the body is whole. Only the first call counts.
func (s *Spool) End(err error) {
	if size, end := s.State(); end == nil {
		s.publish(size, err)
	}
}

func (s *Spool) publish(size int64, end error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.grown)
	s.size, s.end, s.grown = size, end, make(chan struct{})
}

// State returns how much has been written, and what End was given.
func (s *Spool) State() (size int64, end error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.size, s.end
}

// Written returns what has been written so far.
func (s *Spool) Written() io.Reader {
	size, _ := s.State()
	return io.NewSectionReader(s.file, 0, size)
}

// Follow returns the body, whose size is -1 if only its end will tell. Reads wait under
// ctx for bytes to arrive. The last byte of a known size waits for End.
func (s *Spool) Follow(ctx context.Context, size int64) io.ReadSeeker {
	return &follower{ctx: ctx, spool: s, size: size}
}

type follower struct {
	ctx          context.Context
	spool        *Spool
	offset, size int64
}

func (f *follower) Seek(offset int64, whence int) (int64, error) {
	f.offset = offset + map[int]int64{io.SeekCurrent: f.offset, io.SeekEnd: f.size}[whence]
	return f.offset, nil
}

func (f *follower) Read(p []byte) (int, error) {
	for s := f.spool; ; {
		s.mu.Lock()
		ready, end, grown := s.size, s.end, s.grown
		s.mu.Unlock()
		if end == nil && ready == f.size {
			ready--
		}
		if f.offset < ready {
			n, err := s.file.ReadAt(p[:min(int64(len(p)), ready-f.offset)], f.offset)
			f.offset += int64(n)
			return n, err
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
