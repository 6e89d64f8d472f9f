package pg

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"sync"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tidemark-db/tidemark"
)

// chunkSize bounds the memory of a transfer. Chunks record their own offsets,
// so stored blobs do not depend on it.
const chunkSize = 256 << 10

var chunkBuffers = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// Upload streams a value into a new blob, which is collected unless a revision
// uses it within a day. No connection is held while it waits for body. An error
// from body is returned as it is.
func (s *Store) Upload(ctx context.Context, body io.Reader) (id string, size int64, err error) {
	id = rand.Text()
	err = s.run(ctx, s.writes, query(`INSERT INTO blobs (id, state, expires_at) VALUES ($1, 'open', now() + interval '24 hours')
		ON CONFLICT DO NOTHING`, id))
	if err != nil {
		return "", 0, err
	}
	if size, err = s.writeChunks(ctx, id, body); err == nil {
		err = s.seal(ctx, id, size)
	}
	if err != nil {
		s.Release(ctx, id)
		return "", 0, err
	}
	return id, size, nil
}

func (s *Store) writeChunks(ctx context.Context, id string, body io.Reader) (size int64, err error) {
	buffer, _ := chunkBuffers.Get().(*[chunkSize]byte)
	defer chunkBuffers.Put(buffer)
	for ended := false; !ended; {
		// Not io.ReadFull, which reports a body that was cut short just like a last, short chunk.
		n := 0
		for n < chunkSize && !ended {
			more, err := body.Read(buffer[n:])
			n += more
			if ended = err == io.EOF; err != nil && !ended {
				return 0, err
			}
		}
		if n == 0 {
			break
		}
		err := s.run(ctx, s.writes, query(`INSERT INTO blob_chunks (blob, start, data) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`,
			id, size, buffer[:n]))
		if sqlState(err) == pgerrcode.ForeignKeyViolation {
			return 0, errUploadLost
		}
		if err != nil {
			return 0, err
		}
		size += int64(n)
	}
	return size, nil
}

var errUploadLost = tidemark.ErrUnavailable.Errorf("the database lost part of this upload, as in a failover: send it again")

// seal makes a blob usable, provided that every chunk is still there.
func (s *Store) seal(ctx context.Context, id string, size int64) error {
	err := s.run(ctx, s.writes, query(`
		UPDATE blobs SET state = 'sealed', size = $2, expires_at = now() + interval '24 hours'
		WHERE id = $1 AND state <> 'dead'
		  AND $2::bigint = (SELECT coalesce(sum(octet_length(data)), 0) FROM blob_chunks WHERE blob = $1)
		RETURNING true`, id, size).into(nil))
	if errors.Is(err, pgx.ErrNoRows) {
		return errUploadLost
	}
	return err
}

// Release lets the next collection take those of the blobs that nothing uses.
// It is a courtesy: if it fails, they expire in their own time.
func (s *Store) Release(ctx context.Context, ids ...string) {
	if len(ids) == 0 {
		return
	}
	if err := s.run(context.WithoutCancel(ctx), s.hints, query(`UPDATE blobs SET expires_at = now() WHERE id = ANY ($1)`, ids)); err != nil {
		s.config.Logger.Debug("unused blobs were left to expire", "error", err)
	}
}

// blobSize returns 0 for a blob that is not there.
func (s *Store) blobSize(ctx context.Context, id string) (size int64, err error) {
	err = s.run(ctx, s.loads, query(`SELECT coalesce((SELECT size FROM blobs WHERE id = $1), 0)`, id).into(&size))
	return size, err
}

// Open returns a revision's value. A blob is fetched a chunk at a time, under
// ctx; if it is collected meanwhile, reading fails with [tidemark.ErrPacked].
func (s *Store) Open(ctx context.Context, r *Revision) io.ReadSeeker {
	if r.Blob == "" {
		return bytes.NewReader(r.Value)
	}
	return io.NewSectionReader(&blobReader{ctx: ctx, store: s, id: r.Blob}, 0, r.Size)
}

// sameBlobs reports whether two blobs of a size have the same bytes. One that is gone equals no other.
func (s *Store) sameBlobs(ctx context.Context, a, b string, size int64) (bool, error) {
	if a == b {
		return true, nil
	}
	readers, parts := [...]blobReader{{ctx: ctx, store: s, id: a}, {ctx: ctx, store: s, id: b}}, [...][]byte{make([]byte, chunkSize), make([]byte, chunkSize)}
	for offset := int64(0); offset < size; offset += chunkSize {
		n := min(size-offset, chunkSize)
		for i := range readers {
			if _, err := readers[i].ReadAt(parts[i][:n], offset); errors.Is(err, tidemark.ErrPacked) {
				return false, nil
			} else if err != nil {
				return false, err
			}
		}
		if !bytes.Equal(parts[0][:n], parts[1][:n]) {
			return false, nil
		}
	}
	return true, nil
}

// blobReader remembers the chunk it read last. It is not safe for concurrent use.
type blobReader struct {
	ctx   context.Context
	store *Store
	id    string
	start int64
	chunk []byte
}

func (b *blobReader) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		if offset < b.start || offset >= b.start+int64(len(b.chunk)) {
			if err := b.fetch(offset); err != nil {
				return n, err
			}
		}
		copied := copy(p[n:], b.chunk[offset-b.start:])
		n += copied
		offset += int64(copied)
	}
	return n, nil
}

func (b *blobReader) fetch(offset int64) error {
	b.chunk = b.chunk[:0]
	var data pgtype.DriverBytes
	err := b.store.run(b.ctx, b.store.loads,
		query(`SELECT start, data FROM blob_chunks WHERE blob = $1 AND start <= $2 ORDER BY start DESC LIMIT 1`, b.id, offset).
			each([]any{&b.start, &data}, func() { b.chunk = append(b.chunk[:0], data...) }))
	if err == nil && (len(b.chunk) == 0 || offset >= b.start+int64(len(b.chunk))) {
		return tidemark.ErrPacked.Errorf("this revision was packed, erased or evicted while it was being read")
	}
	return err
}
