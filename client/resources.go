package client

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Resource is the server's cache entries for one resource id. They are not kept in
// the client's own cache. It is for one goroutine.
//
// It remembers when it first read, and sends that as the base of its writes, so
// that filling after a miss cannot undo an invalidation. Use a new one for each fill.
type Resource struct {
	client *Client
	id     tidemark.Key
	base   *tidemark.TID
}

// Resource returns a handle on an id's entries.
func (c *Client) Resource(id tidemark.Key) *Resource { return &Resource{client: c, id: id} }

// Entry is a resource's cached properties, or its child names.
type Entry struct {
	Properties map[string]string `json:"properties,omitzero"`
	Names      []string          `json:"names,omitzero"`
	Attributes json.RawMessage   `json:"attributes,omitempty"`
}

// Outcome is what became of a write: "stored", "unchanged", "resolved" or "invalidated".
type Outcome string

type written struct {
	Outcome Outcome `json:"outcome"`
}

func (r *Resource) get(ctx context.Context, space tidemark.Space, query url.Values) (response *http.Response, err error) {
	err = r.client.retry(ctx, func(s *session) (err error) {
		if response, err = s.do(ctx, request{method: http.MethodGet, path: keyPath("/v1/cache/"+string(space)+"/", r.id), query: query}); err != nil {
			return err
		}
		if r.base == nil && response.Header.Get(wire.HeaderAsOf) != "" {
			r.base = new(described(r.id, response).AsOf)
		}
		if response.StatusCode == http.StatusOK {
			return nil
		}
		defer response.Body.Close()
		return problem(response)
	})
	return response, err
}

// Get reads the entry in [tidemark.Properties] or [tidemark.Children]. A miss is [tidemark.ErrNotCached].
func (r *Resource) Get(ctx context.Context, space tidemark.Space) (entry Entry, err error) {
	response, err := r.get(ctx, space, nil)
	if err != nil {
		return entry, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&entry)
	return entry, err
}

// Body reads the body stored under an etag or, given "", under the cached one. It must be closed.
func (r *Resource) Body(ctx context.Context, etag string) (body io.ReadCloser, contentType string, err error) {
	query := url.Values{}
	if etag != "" {
		query.Set("etag", etag)
	}
	response, err := r.get(ctx, tidemark.Bodies, query)
	if err != nil {
		return nil, "", err
	}
	return response.Body, response.Header.Get("Content-Type"), nil
}

func (r *Resource) request(method string, space tidemark.Space) request {
	query := url.Values{}
	if r.base != nil {
		query.Set("base_tid", r.base.String())
	}
	return request{method: method, path: keyPath("/v1/cache/"+string(space)+"/", r.id), query: query}
}

func change[B any](ctx context.Context, c *Client, r request, body B) (Outcome, error) {
	var reply written
	err := c.write(ctx, func(s *session) (err error) {
		reply, err = post[written](ctx, s, r, body)
		return err
	})
	return reply.Outcome, err
}

// Put replaces the entry in [tidemark.Properties] or [tidemark.Children].
func (r *Resource) Put(ctx context.Context, space tidemark.Space, entry Entry) (Outcome, error) {
	return change(ctx, r.client, r.request(http.MethodPut, space), entry)
}

// PatchProperties changes cached properties.
func (r *Resource) PatchProperties(ctx context.Context, set map[string]string, remove []string) (Outcome, error) {
	return change(ctx, r.client, r.request(http.MethodPatch, tidemark.Properties), wire.PropertiesPatch{Set: set, Remove: remove})
}

// PatchChildren changes cached child names.
func (r *Resource) PatchChildren(ctx context.Context, add, remove []string) (Outcome, error) {
	return change(ctx, r.client, r.request(http.MethodPatch, tidemark.Children), wire.ChildrenPatch{Add: add, Remove: remove})
}

// PutBody caches a body under its etag. It is tried once.
func (r *Resource) PutBody(ctx context.Context, etag, contentType string, body io.Reader) (Outcome, error) {
	s, err := r.client.await(ctx, time.Now().Add(r.client.options.Timeout))
	if err != nil {
		return "", err
	}
	put := r.request(http.MethodPut, tidemark.Bodies)
	put.query.Set("etag", etag)
	put.header, put.body = http.Header{"Content-Type": {contentType}}, io.NopCloser(body)
	reply, err := call[written](ctx, s, put)
	return reply.Outcome, err
}

// Delete invalidates the entry in one cache. With purge it leaves no tombstone.
func (r *Resource) Delete(ctx context.Context, space tidemark.Space, purge bool) error {
	remove := r.request(http.MethodDelete, space)
	remove.query.Set("purge", strconv.FormatBool(purge))
	_, err := change(ctx, r.client, remove, struct{}{})
	return err
}

// Warm has a server that fronts a WebDAV origin cache the resource at this path, and
// if asked a file's body too. It returns the names of a collection's children.
func (r *Resource) Warm(ctx context.Context, body bool) (children []string, err error) {
	path := (&url.URL{Path: string(r.id)}).EscapedPath()
	var found wire.Resource
	var used *session
	err = r.client.retry(ctx, func(s *session) (err error) {
		used = s
		found, err = call[wire.Resource](ctx, s, request{method: http.MethodGet, path: "/v1/resources" + path})
		return err
	})
	if err != nil || !body || strings.Contains(found.Properties["{DAV:}resourcetype"], "collection") {
		return found.Children, err
	}
	// The answer may be the origin's own, so a failure is not worth repeating.
	response, err := used.do(ctx, request{method: http.MethodGet, path: "/dav" + path})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, problem(response)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return nil, err
}
