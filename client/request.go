package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	fast "github.com/go-json-experiment/json"
	v1 "github.com/go-json-experiment/json/v1"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// request is a call of the API.
type request struct {
	// method is GET if empty, or POST for a request that has a body.
	method, path string
	// key, if any, ends the path.
	key    tidemark.Key
	query  url.Values
	header http.Header
	// The body is data, or else what source yields.
	data   []byte
	source *source
	// attached are values to follow a JSON body as they are.
	attached [][]byte

	// field is one that the JSON reply always has, and some other program's would not.
	field string
	// slow marks work that may take longer than the timeout. It is waited for while the server answers others.
	slow bool
	// costly marks slow work that silence is usual for, and that each copy adds to.
	costly bool
	// once marks one that must not reach two nodes whole, and held one that had better not.
	once, held bool
	// pinned keeps it to the attempt's own session.
	pinned bool
	// resumable marks one whose reply can be given up early, and fetched on from elsewhere.
	resumable bool
	// bulky marks a page with values, whose JSON may be six times their size.
	bulky bool
}

// isHeavy reports whether the body is to be held back until a node asks for it. That costs
// a round trip, and spares the link and the nodes the bodies of the other copies.
func (r *request) isHeavy() bool { return r.once || r.held || r.slow && len(r.data) > 16<<10 }

func (r *request) attach(writes []wire.Write) {
	for i := range writes {
		r.attached = append(r.attached, writes[i].Attachment)
	}
}

var omitEmptyAsInV1 = v1.OmitEmptyWithLegacySemantics(true)

// encode gives the request a JSON body.
func encode[B any](r *request, body B) (err error) {
	if r.data, err = fast.Marshal(body, omitEmptyAsInV1); err != nil {
		return tidemark.ErrInvalidRequest.Errorf("the request cannot be sent as JSON: %v", err)
	}
	if r.attached != nil {
		r.header.Set(wire.HeaderJSONLength, strconv.Itoa(len(r.data)))
		r.data = bytes.Join(append([][]byte{r.data}, r.attached...), nil)
	}
	r.method = cmp.Or(r.method, http.MethodPost)
	return nil
}

// call makes a request whose reply is JSON.
func call[T any](ctx context.Context, a attempt, r request) (decoded T, err error) {
	answer, err := a.do(ctx, r)
	if err != nil {
		return decoded, err
	}
	if r.bulky && answer.StatusCode == http.StatusOK {
		return decodeBulky[T](answer, r.field)
	}
	return decode[T](answer, r.field)
}

// decodeBulky is decode without holding the reply's text.
func decodeBulky[T any](answer *reply, field string) (decoded T, err error) {
	defer answer.Body.Close()
	body := spotter{in: answer.Body, want: []byte(`"` + field + `"`)}
	if err := fast.UnmarshalRead(&body, &decoded); err != nil || !body.found {
		return decoded, cmp.Or(body.failure, foreign(answer.Response))
	}
	return decoded, nil
}

// spotter is a reader that notes whether some bytes have passed, and why it failed.
type spotter struct {
	in   io.Reader
	want []byte
	// tail is the last bytes read, in which want may have begun.
	tail    []byte
	found   bool
	failure error
}

func (s *spotter) Read(p []byte) (int, error) {
	n, err := s.in.Read(p[:min(len(p), 64<<10)])
	s.tail = append(s.tail, p[:n]...)
	s.found = s.found || bytes.Contains(s.tail, s.want)
	s.tail = append(s.tail[:0], s.tail[max(len(s.tail)-len(s.want), 0):]...)
	if !errors.Is(err, io.EOF) {
		s.failure = err
	}
	return n, err
}

// decode reads and closes a reply whose JSON has a field.
func decode[T any](answer *reply, field string) (decoded T, err error) {
	defer answer.Body.Close()
	if answer.StatusCode >= http.StatusMultipleChoices {
		return decoded, answer.problem()
	}
	data, err := io.ReadAll(answer.Body)
	if err == nil && (!bytes.Contains(data, []byte(`"`+field+`"`)) || fast.Unmarshal(data, &decoded) != nil) {
		err = foreign(answer.Response)
	}
	return decoded, err
}

// post makes a request whose body and reply are JSON.
func post[T, B any](ctx context.Context, a attempt, r request, body B) (decoded T, err error) {
	if err := encode(&r, body); err != nil {
		return decoded, err
	}
	return call[T](ctx, a, r)
}

func (a attempt) status(ctx context.Context, query url.Values) (tidemark.Status, error) {
	return call[tidemark.Status](ctx, a, request{path: "/v1/status", query: query, field: "store_id", pinned: true})
}

// do returns a reply of any status, having made sure that it is about the request's key. Its body must be closed.
func (a attempt) do(ctx context.Context, r request) (*reply, error) {
	// Proxies merge slashes. A node undoes that if it gets the key in a header too, and says so in the same header.
	fragile := strings.Contains("/"+string(r.key), "//")
	if fragile && r.method != "" && !a.session.keepsKeys.Load() {
		probe, err := a.aside().do(ctx, request{path: "/v1/history/", key: r.key, query: url.Values{"limit": {"1"}}, pinned: true})
		if err == nil {
			_, err = decode[struct{}](probe, "as_of")
		}
		if err != nil && !isAny(err, tidemark.ErrNotFound) {
			return nil, err
		}
		a.session.keepsKeys.Store(true)
	}
	answer, err := a.exchange(ctx, r)
	if err != nil || r.key == "" {
		return answer, err
	}
	switch echo := answer.Header.Get(wire.HeaderKey); {
	case echo != "" && echo != url.PathEscape(string(r.key)):
		err = foreign(answer.Response)
	case echo == "" && fragile && (answer.StatusCode < http.StatusMultipleChoices || answer.StatusCode == http.StatusNotFound):
		a.session = answer.session
		err = a.aside().checkSlashes(ctx, r.key)
	}
	if err != nil {
		_ = answer.Body.Close()
		return nil, err
	}
	return answer, nil
}

// aside returns the attempt for a request that is no part of the call's write.
func (a attempt) aside() attempt {
	other := a.client.begin(a.session)
	other.began = a.began
	return other
}

// checkSlashes fails unless a path with a doubled slash reaches the node as it is.
func (a attempt) checkSlashes(ctx context.Context, key tidemark.Key) error {
	if a.session.keepsSlashes.Load() {
		return nil
	}
	_, err := call[struct{}](ctx, a, request{path: "/v1//status", field: "store_id", pinned: true})
	switch {
	case err == nil:
		return tidemark.ErrInvalidKey.Errorf("key %q cannot be reached: a proxy merges the slashes in paths, and the node is too old for the %s header or does not get it",
			key, wire.HeaderKey)
	case isAny(err, tidemark.ErrNoRoute):
		a.session.keepsSlashes.Store(true)
		return nil
	}
	return err
}

// fresh returns the parameters that keep a read from being older than, or foreign to, what the client knows.
func (t ticket) fresh() url.Values {
	return url.Values{"known_tid": {t.cursor.String()}, "min_tid": {t.floor.String()}}
}

// check refuses an answer that is older than fresh asked for, as one from a proxy's cache may be.
func (t ticket) check(asOf tidemark.TID) error {
	if least := max(t.cursor, t.floor); asOf < least {
		return noReply("got an answer as of %d, though it was to be as of %d or later: a proxy may be caching", asOf, least)
	}
	return nil
}
