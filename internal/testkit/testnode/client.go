package testnode

import (
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Client makes requests of one node. Its failures are reported with Error, so it may be used from any goroutine.
type Client struct {
	t     testing.TB
	URL   string
	HTTP  *http.Client
	Token string
}

// Dial returns a client of a server that was started otherwise.
func Dial(t testing.TB, url string) Client {
	web := &http.Client{Transport: &http.Transport{}, Timeout: Patience}
	t.Cleanup(web.CloseIdleConnections)
	return Client{t: t, URL: url, HTTP: web}
}

// As returns a client that presents a token.
func (c Client) As(token string) Client {
	c.Token = token
	return c
}

// Reply is a whole response. Its Status is 0 if none came.
type Reply struct {
	t       testing.TB
	request string
	Status  int
	Header  http.Header
	Body    string
}

// Do sends a request. Headers are given as name, value, name, value.
func (c Client) Do(method, path, body string, headers ...string) Reply {
	c.t.Helper()
	reply := Reply{t: c.t, request: method + " " + path}
	request, err := http.NewRequest(method, c.URL+path, strings.NewReader(body))
	if err != nil {
		c.t.Error(err)
		return reply
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	request.Host = request.Header.Get("Host")
	response, err := c.HTTP.Do(request)
	if err != nil {
		reply.Body = err.Error()
		return reply
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		reply.Body = err.Error()
		return reply
	}
	reply.Status, reply.Header, reply.Body = response.StatusCode, response.Header, string(data)
	if err := conforms(request, body, reply); err != nil {
		c.t.Errorf("%.200s breaks the OpenAPI file: %.1000v", reply.request, err)
	}
	return reply
}

// Get is Do for a GET.
func (c Client) Get(path string, headers ...string) Reply {
	c.t.Helper()
	return c.Do(http.MethodGet, path, "", headers...)
}

// Post is Do for a POST.
func (c Client) Post(path, body string, headers ...string) Reply {
	c.t.Helper()
	return c.Do(http.MethodPost, path, body, headers...)
}

// Object returns the path of a key.
func Object(key string) string { return "/v1/objects/" + url.PathEscape(key) }

// Put writes a value, which must succeed.
func (c Client) Put(key, value string) tidemark.TID {
	c.t.Helper()
	return c.Do(http.MethodPut, Object(key), value).TID()
}

// Want checks the status.
func (r Reply) Want(status int) Reply {
	r.t.Helper()
	if r.Status != status {
		r.t.Errorf("%.200s: got %d %.500s, want %d", r.request, r.Status, r.Body, status)
	}
	return r
}

// WantValue checks for a 200 with a body.
func (r Reply) WantValue(value string) Reply {
	r.t.Helper()
	if r.Status != http.StatusOK || r.Body != value {
		r.t.Errorf("%.200s: got %d %.200q, want %.200q", r.request, r.Status, r.Body, value)
	}
	return r
}

// WantError checks for an error whose detail mentions each of some texts, and returns it.
func (r Reply) WantError(status int, code tidemark.Code, mentions ...string) tidemark.Error {
	r.t.Helper()
	problem := wire.Problem{Error: new(tidemark.Error)}
	if err := json.Unmarshal([]byte(r.Body), &problem); err != nil || r.Status != status || problem.Code != code {
		r.t.Errorf("%.200s: got %d %.500s, want %d %s", r.request, r.Status, r.Body, status, code)
	}
	for _, text := range mentions {
		if !strings.Contains(problem.Detail, text) {
			r.t.Errorf("%.200s: detail %q does not mention %q", r.request, problem.Detail, text)
		}
	}
	return *problem.Error
}

// TID returns the tid in the body of a success.
func (r Reply) TID() tidemark.TID {
	r.t.Helper()
	return Decode[wire.Committed](r).TID
}

// HeaderTID returns the tid in a header, or 0.
func (r Reply) HeaderTID(name string) tidemark.TID {
	tid, _ := tidemark.ParseTID(r.Header.Get(name))
	return tid
}

// Decode returns the JSON body of a success.
func Decode[T any](r Reply) (body T) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.Body), &body); err != nil || r.Status/100 != 2 {
		r.t.Errorf("%.200s: got %d %.500s (%v)", r.request, r.Status, r.Body, err)
	}
	return body
}
