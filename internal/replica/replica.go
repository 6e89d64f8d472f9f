// Package replica reads the values that streams carry, and encodes each once for all who ask for it at about the same time.
package replica

import (
	"context"
	"encoding/base64"
	"errors"
	"io"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	// readBytes is about how much of values one read brings, and so what a subscriber holds at a time.
	readBytes = 256 << 10
	// largestShared is the size above which each subscriber reads a value for itself, a part at a time.
	largestShared = 1 << 20
	// What has been read is kept for others up to this size, for each of changes and snapshots.
	sharedBytes  = 32 << 20
	snapshotTerm = 5 * time.Second
)

// PastTerm is how long after it was read a change's value may be handed out. An erase leaves
// nothing in the log for other nodes to go by, so it waits this long before it answers.
const PastTerm = 500 * time.Millisecond

// NoValues is the maxSize of a reader who wants none.
const NoValues = -1

// Source is a node's reader of values.
type Source struct {
	store    *pg.Store
	follower *invalidations.Follower
	reads    singleflight.Group
	changes  *otter.Cache[changeID, *change]
	pages    *otter.Cache[string, *Page]
	// views are those of recent snapshots, by their filters.
	views *otter.Cache[string, *invalidations.View]
}

// New returns a source, which must be closed.
func New(store *pg.Store, follower *invalidations.Follower) *Source {
	return &Source{
		store: store, follower: follower, changes: newShared[changeID](PastTerm, (*change).size),
		pages: newShared[string](snapshotTerm, (*Page).size), views: newShared[string](snapshotTerm, func(*invalidations.View) int { return sharedBytes / 1000 }),
	}
}

func newShared[K comparable, V any](term time.Duration, size func(V) int) *otter.Cache[K, V] {
	return otter.Must(&otter.Options[K, V]{
		MaximumWeight: sharedBytes, ExpiryCalculator: otter.ExpiryWriting[K, V](term),
		Weigher: func(_ K, value V) uint32 { return uint32(min(size(value), math.MaxInt32)) },
	})
}

// Close ends the source's goroutines.
func (s *Source) Close() {
	s.changes.StopAllGoroutines()
	s.pages.StopAllGoroutines()
	s.views.StopAllGoroutines()
}

// Object is a revision as the members of a JSON object, without the brace that ends it. It is shared, and must not be modified.
type Object struct {
	JSON []byte
	// Large is set if its value is wanted, but is for the caller to read and add.
	Large *pg.Revision
}

func budget(maxSize int64) pg.ValueBudget {
	return pg.ValueBudget{MaxSize: min(maxSize, largestShared), Bytes: readBytes}
}

func appendText(json []byte, name, text string) []byte {
	// The store holds only valid UTF-8 outside values.
	json, _ = jsontext.AppendQuote(append(json, name...), text)
	return json
}

// encode adds the members of a tidemark.Content to those that begin an object. It fails with [tidemark.ErrPacked] if a blob has gone.
func (s *Source) encode(ctx context.Context, json []byte, r *pg.Revision, maxSize int64) (o Object, err error) {
	json = appendText(strconv.AppendInt(append(json, `,"size":`...), r.Size, 10), `,"content_type":`, r.ContentType)
	if r.Lease != "" {
		json = appendText(json, `,"lease":`, r.Lease)
	}
	value := r.Value
	switch {
	case r.Erased():
		return Object{JSON: append(json, `,"erased":true`...)}, nil
	case r.Size > maxSize:
		return Object{JSON: json}, nil
	case r.Size > largestShared:
		return Object{json, new(*r)}, nil
	case r.Blob != "":
		value = make([]byte, r.Size)
		if _, err := io.ReadFull(s.store.Open(ctx, r), value); err != nil {
			return Object{}, err
		}
	}
	if utf8.Valid(value) {
		json, _ = jsontext.AppendQuote(append(json, `,"text":`...), value)
		return Object{JSON: json}, nil
	}
	return Object{JSON: append(base64.StdEncoding.AppendEncode(append(json, `,"base64":"`...), value), '"')}, nil
}

// room returns a buffer that a revision's JSON is likely to fit.
func room(r *pg.Revision) []byte {
	return make([]byte, 0, 128+len(r.Key)+len(r.ContentType)+len(r.Value)*4/3)
}

// once has concurrent callers share a read, which goes on if one of them leaves.
func once[T any](ctx context.Context, s *Source, name string, read func(context.Context) (T, error)) (T, error) {
	shared, err, _ := s.reads.Do(name, func() (any, error) { return read(context.WithoutCancel(ctx)) })
	result, _ := shared.(T)
	return result, err
}

func isGone(err error) bool { return errors.Is(err, tidemark.ErrPacked) }
