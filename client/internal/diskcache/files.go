package diskcache

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/gofrs/flock"

	"github.com/tidemark-db/tidemark"
)

type file struct {
	*os.File
	path   string
	length int64
	// header is the zero record if the file has none that is intact.
	header record
}

func (f *file) nonce() uint32 { return order.Uint32(f.header.value) }

// Open opens the cache in base+"-0.zec" and base+"-1.zec", or in temporary files if base is empty.
func Open(base string, size, memory int64) (_ *Cache, err error) {
	c := &Cache{size: size, memoryLimit: memory, entries: map[tidemark.Key][]*entry{}}
	defer func() {
		if err != nil {
			_ = c.Close()
		}
	}()
	if base != "" {
		c.lock = flock.New(base + "-0.zec")
		if locked, err := c.lock.TryLock(); err != nil {
			return nil, fmt.Errorf("open the cache: %w", err)
		} else if !locked {
			return nil, fmt.Errorf("the cache %s is in use by another client: give each its own name", c.lock.Path())
		}
	}
	for i := range c.files {
		f := &c.files[i]
		if base == "" {
			// Unlinked at once, it is gone even after a crash.
			if f.File, err = os.CreateTemp("", "tidemark-*.zec"); err == nil {
				err = os.Remove(f.Name())
			}
		} else {
			f.path = fmt.Sprintf("%s-%d.zec", base, i)
			err = f.open()
		}
		if err != nil {
			return nil, fmt.Errorf("open the cache: %w", err)
		}
	}
	return c, c.recover()
}

func (f *file) open() (err error) {
	if f.File, err = os.OpenFile(f.path, os.O_RDWR, 0); errors.Is(err, fs.ErrNotExist) {
		f.File = nil
		return nil
	} else if err != nil {
		return err
	}
	start := make([]byte, len(magic))
	if n, _ := f.ReadAt(start, 0); !strings.HasPrefix(magic, string(start[:n])) {
		return f.setAside()
	}
	f.scan(func(r record, _ int64) bool {
		if r.kind == kindHeader && len(r.value) == 16 {
			f.header, f.header.value = r, slices.Clone(r.value)
		}
		return false
	})
	return nil
}

// setAside moves the contents to another name. It copies, since the lock is on the file itself.
func (f *file) setAside() error {
	if f.File == nil {
		return nil
	}
	if f.path != "" {
		aside, err := os.OpenFile(f.path+".old", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(aside, io.NewSectionReader(f, 0, 1<<62))
		if err := cmp.Or(err, aside.Close()); err != nil {
			return err
		}
	}
	f.header, f.length = record{}, 0
	return f.Truncate(0)
}

// scan visits records up to the first damaged one, and returns where that is.
func (f *file) scan(visit func(r record, offset int64) bool) (end int64) {
	size, _ := f.Seek(0, io.SeekEnd)
	end = int64(len(magic))
	in := bufio.NewReaderSize(io.NewSectionReader(f, end, size), 256<<10)
	var data []byte
	for nonce := uint32(0); ; nonce = f.nonce() {
		head, err := in.Peek(recordHead)
		if err != nil || int64(order.Uint32(head[4:])) > size-end {
			return end
		}
		data = slices.Grow(data[:0], int(order.Uint32(head[4:])))[:order.Uint32(head[4:])]
		if _, err := io.ReadFull(in, data); err != nil {
			return end
		}
		if r, ok := parse(data, nonce); !ok || !visit(r, end) {
			return end
		}
		end += int64(len(data))
	}
}

// recover rebuilds the index. Every prefix of the records is a state the cache
// was once in, so the current file may end early. The old file may not: an
// invalidation lost from it would be passed over by the current file's cursor.
func (c *Cache) recover() error {
	if c.files[1].header.next > c.files[0].header.next {
		c.current = 1
	}
	current, old := &c.files[c.current], &c.files[1-c.current]
	if current.header.kind == 0 {
		return nil
	}
	replay := func(i int) int64 {
		return c.files[i].scan(func(r record, offset int64) bool {
			c.apply(r, i, offset)
			return true
		})
	}
	if old.header.kind == 0 || old.nonce() != order.Uint32(current.header.value[4:]) ||
		replay(1-c.current) != int64(order.Uint64(current.header.value[8:])) {
		clear(c.entries)
	}
	c.storeID, current.length = current.header.key, replay(c.current)
	return current.Truncate(current.length)
}

// begin recreates a file and makes it the current one.
func (c *Cache) begin(i int) (err error) {
	c.forget(func(e *entry) bool { return e.file == i })
	f, previous := &c.files[i], &c.files[1-i]
	if f.File == nil {
		if f.File, err = os.OpenFile(f.path, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
			return err
		}
	}
	link := order.AppendUint32(nil, rand.Uint32())
	if previous.header.kind != 0 {
		link = order.AppendUint64(order.AppendUint32(link, previous.nonce()), uint64(previous.length))
	}
	f.header = record{kind: kindHeader, tid: c.cursor, next: previous.header.next + 1, key: c.storeID, value: append(link, make([]byte, 16-len(link))...)}
	data := f.header.appendTo([]byte(magic), 0)
	if err := f.Truncate(0); err != nil {
		return err
	}
	_, err = f.WriteAt(data, 0)
	c.current, f.length, c.savedCursor = i, int64(len(data)), c.cursor
	return err
}

// write applies records and appends them to one file, however full that makes it.
// After a failure nothing more is written, which leaves the files a valid prefix.
func (c *Cache) write(records ...record) {
	if c.err == nil && c.files[c.current].length > c.size/2 {
		c.err = c.begin(1 - c.current)
	}
	f := &c.files[c.current]
	writable := c.err == nil && f.header.kind != 0
	var data []byte
	if writable && c.savedCursor != c.cursor {
		data, c.savedCursor = record{kind: kindCursor, tid: c.cursor}.appendTo(data, f.nonce()), c.cursor
	}
	for _, r := range records {
		if writable || r.kind == kindEnd || r.kind == kindDrop {
			c.apply(r, c.current, f.length+int64(len(data)))
		}
		if writable {
			data = r.appendTo(data, f.nonce())
		}
	}
	if len(data) > 0 {
		_, c.err = f.WriteAt(data, f.length)
		f.length += int64(len(data))
	}
}

// Close saves the cursor and closes the files. It also reports an earlier failure to write.
func (c *Cache) Close() error {
	if c.savedCursor != c.cursor {
		c.write()
	}
	err := c.err
	for _, f := range c.files {
		if f.File != nil {
			err = errors.Join(err, f.Close())
		}
	}
	if c.lock != nil {
		err = errors.Join(err, c.lock.Close())
	}
	c.err, c.entries = os.ErrClosed, nil
	return err
}
