package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

// item is a key to import.
type item struct {
	// place names the line or the file.
	place       string
	key         tidemark.Key
	contentType string
	// value is set only in a batch.
	value []byte
}

func (i item) failed(err error) error { return fmt.Errorf("%s: %w", i.place, err) }

// checkType applies a node's rule, since no node sees an item that a later one replaces in its transaction.
func (i item) checkType() error {
	const longest = 1 << 10
	if len(i.contentType) > longest || strings.ContainsFunc(i.contentType, unicode.IsControl) {
		return fmt.Errorf("the content type of %q must be at most %d bytes without control characters", i.key, longest)
	}
	return nil
}

// lastOfEach leaves out the items whose key comes again.
func lastOfEach(items []item) (kept []item) {
	last := make(map[tidemark.Key]int, len(items))
	for at, i := range items {
		last[i.key] = at
	}
	for at, i := range items {
		if last[i.key] == at {
			kept = append(kept, i)
		}
	}
	return kept
}

// weight is about what the item adds to a request.
func (i item) weight() int { return 64 + len(i.key) + len(i.contentType) + len(i.value) }

// resembles reports whether only the bytes can tell a revision from the item.
func (i item) resembles(r tidemark.Revision, size int64) bool {
	return r.Exists() && r.Size == size && r.ContentType == i.contentType
}

// imported is what an import has done. Size is that of the values written.
type imported struct {
	Written   int64 `json:"written"`
	Size      int64 `json:"size"`
	Unchanged int64 `json:"unchanged"`
	Skipped   int64 `json:"skipped"`
}

// importer stores the items that the store does not have yet, in order: small ones in batches, large ones alone.
type importer struct {
	client *client.Client
	why    tidemark.Annotation
	meter  *progress
	done   imported

	// batch keeps every item of a repeated key, since a bad one may come between them.
	batch  []item
	weight int
	// mostKeys and mostWeight bound a batch. They shrink when a node or a proxy refuses one.
	mostKeys, mostWeight int
}

func newImporter(c *client.Client, why tidemark.Annotation, meter *progress) *importer {
	return &importer{client: c, why: why, meter: meter, mostKeys: 1000, mostWeight: 4 << 20}
}

func (m *importer) skip(s streams, place, reason string) {
	m.done.Skipped++
	m.meter.hide()
	remark(s, "warning: %s is skipped: %s", place, reason)
}

// add is done with the value when it returns.
func (m *importer) add(ctx context.Context, next item, value *io.SectionReader) error {
	if err := next.checkType(); err != nil {
		return next.failed(err)
	}
	if value.Size() > smallValue {
		if err := m.flush(ctx); err != nil {
			return err
		}
		if err := m.storeLarge(ctx, next, value); err != nil {
			return next.failed(err)
		}
		m.meter.add(1, 0)
		return nil
	}
	next.value = make([]byte, value.Size())
	if _, err := io.ReadFull(value, next.value); err != nil {
		return next.failed(err)
	}
	m.batch = append(m.batch, next)
	if m.weight += next.weight(); len(m.batch) >= m.mostKeys || m.weight >= m.mostWeight {
		return m.flush(ctx)
	}
	return nil
}

// flush empties the batch, also if it fails. A part that is refused is halved, which finds both the limits and the item at fault.
func (m *importer) flush(ctx context.Context) error {
	rest := m.batch
	m.batch, m.weight = nil, 0
	for len(rest) > 0 {
		n, weight := 1, rest[0].weight()
		for ; n < min(len(rest), m.mostKeys) && weight < m.mostWeight; n++ {
			weight += rest[n].weight()
		}
		err := m.storeSmall(ctx, lastOfEach(rest[:n]))
		tooLarge := errors.Is(err, tidemark.ErrTooLarge) || errors.Is(err, tidemark.ErrOverloaded)
		switch {
		case n == 1 && tooLarge:
			// An upload is not bound by --max-request-size.
			err = m.upload(ctx, rest[0], io.NewSectionReader(bytes.NewReader(rest[0].value), 0, int64(len(rest[0].value))))
		case n > 1 && tooLarge:
			m.mostWeight = min(m.mostWeight, weight) / 2
			continue
		case n > 1 && (errors.Is(err, tidemark.ErrInvalidRequest) || errors.Is(err, tidemark.ErrInvalidKey) || errors.Is(err, tidemark.ErrForbidden)):
			m.mostKeys = n / 2
			continue
		}
		if err != nil {
			return rest[0].failed(err)
		}
		m.meter.add(n, 0)
		rest = rest[n:]
	}
	return nil
}

func (m *importer) storeSmall(ctx context.Context, items []item) error {
	var held map[tidemark.Key][]byte
	if err := m.client.View(ctx, func(s *client.Snapshot) (err error) {
		held, err = resembling(ctx, s, items)
		return err
	}); err != nil {
		return err
	}
	var writes []client.Write
	var size int64
	for _, i := range items {
		if value, found := held[i.key]; !found || !bytes.Equal(value, i.value) {
			writes, size = append(writes, client.Write{Key: i.key, Value: i.value, ContentType: i.contentType}), size+int64(len(i.value))
		}
	}
	if err := m.commit(ctx, size, writes...); err != nil {
		return err
	}
	m.done.Unchanged += int64(len(items) - len(writes))
	return nil
}

// resembling loads the values that may be the items' own. The others could be of any size.
func resembling(ctx context.Context, s *client.Snapshot, items []item) (map[tidemark.Key][]byte, error) {
	var all, alike []tidemark.Key
	for _, i := range items {
		all = append(all, i.key)
	}
	revisions, err := s.Revisions(ctx, all...)
	if err != nil {
		return nil, err
	}
	for at, r := range revisions {
		if items[at].resembles(r, int64(len(items[at].value))) {
			alike = append(alike, r.Key)
		}
	}
	objects, err := s.LoadMany(ctx, alike...)
	values := make(map[tidemark.Key][]byte, len(objects))
	for _, o := range objects {
		values[o.Key] = o.Value
	}
	return values, err
}

func (m *importer) storeLarge(ctx context.Context, i item, value *io.SectionReader) error {
	same := false
	if err := m.client.View(ctx, func(s *client.Snapshot) error {
		revisions, err := s.Revisions(ctx, i.key)
		if err != nil || !i.resembles(revisions[0], value.Size()) {
			return err
		}
		_, stored, err := m.client.Stream(ctx, i.key, s.TID()+1)
		if err != nil {
			return err
		}
		defer stored.Close()
		same, err = sameBytes(m.meter.of(stored), io.NewSectionReader(value, 0, value.Size()))
		return err
	}); err != nil {
		return err
	}
	if same {
		m.done.Unchanged++
		return nil
	}
	return m.upload(ctx, i, value)
}

// sameBytes compares a value with another of the same size, and stops at the first difference.
func sameBytes(a, b io.Reader) (bool, error) {
	left, right := make([]byte, 64<<10), make([]byte, 64<<10)
	for {
		n, err := a.Read(left)
		if _, err := io.ReadFull(b, right[:n]); err != nil || !bytes.Equal(left[:n], right[:n]) {
			return false, err
		}
		if errors.Is(err, io.EOF) {
			return true, nil
		} else if err != nil {
			return false, err
		}
	}
}

func (m *importer) upload(ctx context.Context, i item, value *io.SectionReader) error {
	blob, err := m.client.Upload(ctx, m.meter.of(value))
	if err != nil {
		return err
	}
	if sent, _ := value.Seek(0, io.SeekCurrent); sent != value.Size() {
		return errors.New("it became shorter while it was read")
	}
	return m.commit(ctx, value.Size(), client.Write{Key: i.key, Blob: blob, ContentType: i.contentType})
}

func (m *importer) commit(ctx context.Context, size int64, writes ...client.Write) error {
	if len(writes) == 0 {
		return nil
	}
	if _, err := m.client.Commit(ctx, client.Commit{Writes: writes, Annotation: m.why}); err != nil {
		return err
	}
	m.done.Written, m.done.Size = m.done.Written+int64(len(writes)), m.done.Size+size
	return nil
}
