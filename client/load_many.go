package client

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"

	fast "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Prefetch brings keys into the cache with few requests. If they do not all fit, the last ones stay.
func (c *Client) Prefetch(ctx context.Context, keys ...tidemark.Key) error {
	if err := validate(keys); err != nil || c.cache.off() {
		return err
	}
	keys = slices.DeleteFunc(slices.Clone(keys), func(key tidemark.Key) bool { return !c.cache.follows(key) })
	return c.loadInBatches(ctx, keys, latest, c.cache.largest, func([]Object) {})
}

func validate(keys []tidemark.Key) (err error) {
	for _, key := range keys {
		err = cmp.Or(err, key.Validate())
	}
	return err
}

// loadInBatches is loadMany for any number of valid keys, with retries.
func (c *Client) loadInBatches(ctx context.Context, keys []tidemark.Key, before tidemark.TID, maxSize int64, emit func([]Object)) (err error) {
	var batches batcher
	for err == nil && len(keys) > 0 {
		err = c.retry(ctx, func(a attempt) error {
			left := len(keys)
			err := batches.send(left, func(n int) error {
				return a.loadMany(ctx, keys[:n], before, maxSize, func(part []Object) {
					keys = keys[len(part):]
					emit(part)
				})
			})
			if len(keys) < left && isTransient(err) {
				// The rest has a timeout of its own.
				return nil
			}
			return err
		})
	}
	return readAt(before, err)
}

// sharedSize is the largest value that a load takes in a reply with others. A larger one gets a request of its own, which can be resumed.
const sharedSize = 256 << 10

// partBytes is how much of a reply's values is gathered before it is cached and handed on.
const partBytes = 256 << 10

// loadMany hands the keys' objects to emit in order, a part at a time. It leaves out values above maxSize.
func (a attempt) loadMany(ctx context.Context, keys []tidemark.Key, before tidemark.TID, maxSize int64, emit func([]Object)) error {
	t := a.client.ticket()
	r := request{path: "/v1/load", query: t.fresh()}
	if err := encode(&r, wire.LoadRequest{Keys: keys, Before: wire.Before(before), MaxSize: &maxSize}); err != nil {
		return err
	}
	answer, err := a.do(ctx, r)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		return answer.problem()
	}
	in := loadedReader{Decoder: jsontext.NewDecoder(answer.Body), answer: answer}
	asOf := in.begin()
	if err := cmp.Or(in.err, t.check(asOf)); err != nil {
		return err
	}
	part, size := make([]Object, 0, min(len(keys), mergeMost)), 0
	for i, key := range keys {
		o := in.next()
		if in.err == nil && (o.Key != key || o.TID >= before || !o.Omitted && o.Size != int64(len(o.Value))) {
			in.err = altered("what came for key %q does not fit it", key)
		}
		if i == len(keys)-1 {
			in.end()
		}
		if in.err != nil {
			return in.err
		}
		part = append(part, Object{Revision: o.Revision, Value: o.Value, AsOf: asOf, Stale: answer.session.hello.ReadOnly})
		if size += len(o.Value); size >= partBytes || i == len(keys)-1 {
			if err := a.client.admit(t, before, part...); err != nil {
				return err
			}
			emit(part)
			part, size = nil, 0
		}
	}
	return nil
}

// loadedReader reads a wire.Loaded as a node writes it, an object at a time. It keeps its first error.
type loadedReader struct {
	*jsontext.Decoder
	answer *reply
	err    error
}

func (r *loadedReader) begin() (asOf tidemark.TID) {
	r.expect("{", "as_of")
	r.note(fast.UnmarshalDecode(r.Decoder, &asOf))
	r.expect("objects", "[")
	return asOf
}

func (r *loadedReader) next() (o wire.Object) {
	r.note(fast.UnmarshalDecode(r.Decoder, &o))
	return o
}

// end reads to the end of the body, so that its connection can be used again.
func (r *loadedReader) end() {
	r.expect("]")
	for r.err == nil && r.PeekKind() != 0 {
		_, _ = r.ReadToken()
	}
}

func (r *loadedReader) expect(tokens ...string) {
	for _, want := range tokens {
		token, err := r.ReadToken()
		if r.note(err); r.err == nil && token.String() != want {
			r.err = foreign(r.answer.Response)
		}
	}
}

func (r *loadedReader) note(err error) {
	switch {
	case r.err != nil || err == nil:
	case isAny(err, errNoReply, ErrClosed, context.Canceled, context.DeadlineExceeded):
		r.err = err
	default:
		r.err = foreign(r.answer.Response)
	}
}

// load is a call that may share a request.
type load struct {
	attempt
	key    tidemark.Key
	before tidemark.TID

	object Object
	err    error
	// alone tells the caller to make a request of its own.
	alone bool
}

func (c *Client) sendLoads(loads []*load) {
	groups := map[tidemark.TID][]*load{}
	for _, l := range loads {
		groups[l.before] = append(groups[l.before], l)
	}
	var sending sync.WaitGroup
	for _, group := range groups {
		if len(groups) == 1 {
			c.sendLoadGroup(group)
		} else {
			sending.Go(func() { c.sendLoadGroup(group) })
		}
	}
	sending.Wait()
}

func (c *Client) sendLoadGroup(loads []*load) {
	var keys []tidemark.Key
	a, places := loads[len(loads)-1].attempt, map[tidemark.Key]int{}
	for _, l := range loads {
		if _, repeated := places[l.key]; !repeated {
			places[l.key], keys = len(keys), append(keys, l.key)
		}
		a.began = min(a.began, l.began)
	}
	objects := make([]Object, 0, len(keys))
	err := a.loadMany(c.life, keys, loads[0].before, sharedSize, func(part []Object) { objects = append(objects, part...) })
	for _, l := range loads {
		switch place := places[l.key]; {
		case place < len(objects):
			l.object = objects[place]
			if l.alone = l.object.Size != int64(len(l.object.Value)); len(keys) < len(loads) {
				l.object.Value = slices.Clone(l.object.Value)
			}
		case errors.Is(err, errNoReply) && now()-l.began >= c.silence:
			l.err = err
		default:
			// One caller's bad key must not fail another, nor a proxy's dislike of a POST.
			l.alone = true
		}
	}
}
