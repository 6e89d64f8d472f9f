package integration_test

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/webdav"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// scripted is an origin in memory below /share, which records its requests and whose routes a test can take over.
// A route is a method and a path such as "GET /f", or one of the two, or "" for every request.
type scripted struct {
	t      *testing.T
	URL    string
	server *httptest.Server
	files  http.Handler

	mu      sync.Mutex // guards scripts and heard
	scripts map[string]http.HandlerFunc
	heard   []heardRequest
}

type heardRequest struct {
	*http.Request
	routes []string
	body   string
}

func newShare() http.Handler {
	return &webdav.Handler{Prefix: "/share", FileSystem: webdav.NewMemFS(), LockSystem: webdav.NewMemLS()}
}

// newScripted starts an origin with some files, each of which holds "old".
func newScripted(t *testing.T, files ...string) *scripted {
	o := &scripted{t: t, files: newShare(), scripts: map[string]http.HandlerFunc{}}
	o.server = httptest.NewServer(o)
	t.Cleanup(o.server.Close)
	o.URL = o.server.URL + "/share"
	for _, file := range files {
		o.put(file, "old")
	}
	return o
}

func (o *scripted) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(strings.NewReader(string(body)))
	id, handler := path.Join("/", strings.TrimPrefix(r.URL.Path, "/share")), o.files
	routes := []string{"", r.Method, id, r.Method + " " + id}
	o.mu.Lock()
	o.heard = append(o.heard, heardRequest{r.Clone(r.Context()), routes, string(body)})
	for _, route := range routes {
		if script := o.scripts[route]; script != nil {
			handler = script
		}
	}
	o.mu.Unlock()
	handler.ServeHTTP(w, r)
}

// on has a script answer a route, unless a narrower route has one. Nil gives the route back.
func (o *scripted) on(route string, script http.HandlerFunc) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.scripts[route] = script
}

func (o *scripted) requests(route string) []heardRequest {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(o.heard), func(r heardRequest) bool { return !slices.Contains(r.routes, route) })
}

func (o *scripted) asked(route string) int { return len(o.requests(route)) }

func (o *scripted) last(route string) heardRequest {
	o.t.Helper()
	heard := o.requests(route)
	if len(heard) == 0 {
		o.t.Errorf("the origin got no %s", route)
		return heardRequest{Request: httptest.NewRequest(http.MethodGet, "/", nil)}
	}
	return heard[len(heard)-1]
}

// put writes a file and its folders behind the gateway's back. A final slash makes only the folders.
func (o *scripted) put(file, content string) {
	for i := 1; i < len(file); i++ {
		if file[i] == '/' {
			o.files.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest("MKCOL", "/share"+file[:i], nil))
		}
	}
	if !strings.HasSuffix(file, "/") {
		o.files.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPut, "/share"+file, strings.NewReader(content)))
	}
}

// node starts a gateway, on a new database if none is given, whose entries outlast the test.
func (o *scripted) node(database string, options ...testnode.Option) *testnode.Node {
	if database == "" {
		database = pgtest.NewDatabase(o.t)
	}
	n := testnode.Start(o.t, database, append([]testnode.Option{origin(o.URL), func(s *settings.Node) { s.OriginTTL = time.Hour }}, options...)...)
	n.HTTP.Timeout = testnode.Patience
	n.HTTP.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return n
}

// nodes starts two gateways that share their entries. To the second, every entry has expired.
func (o *scripted) nodes(options ...testnode.Option) (fresh, expired *testnode.Node) {
	fresh = o.node("", options...)
	return fresh, o.node(fresh.Database, append(options, func(s *settings.Node) { s.OriginTTL = time.Nanosecond })...)
}

func setHeaders(w http.ResponseWriter, headers []string) {
	for i := 0; i < len(headers); i += 2 {
		w.Header().Add(headers[i], headers[i+1])
	}
}

// answering is a script that always gives one reply.
func answering(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setHeaders(w, headers)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// serving is a script for a file, which obeys ranges and conditions on the validators among the headers.
func serving(content string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, headers)
		modified, _ := http.ParseTime(w.Header().Get("Last-Modified"))
		http.ServeContent(w, r, "", modified, strings.NewReader(content))
	}
}

func multistatusOf(members ...string) http.HandlerFunc {
	return answering(http.StatusMultiStatus, `<?xml version="1.0"?><D:multistatus xmlns:D="DAV:">`+strings.Join(members, "")+`</D:multistatus>`,
		"Content-Type", "application/xml; charset=utf-8")
}

// memberAt describes a resource, which is a folder if its href ends in a slash.
func memberAt(href, properties string) string {
	kind := "<D:resourcetype/>"
	if strings.HasSuffix(href, "/") {
		kind = "<D:resourcetype><D:collection/></D:resourcetype>"
	}
	return "<D:response><D:href>" + href + "</D:href><D:propstat><D:prop>" + kind + properties + "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
}

func statusAt(href, status string) string {
	return "<D:response><D:href>" + href + "</D:href><D:status>HTTP/1.1 " + status + "</D:status></D:response>"
}

// hrefsIn returns the hrefs of some XML, sorted and joined by spaces.
func hrefsIn(xml string) string {
	var hrefs []string
	for _, match := range regexp.MustCompile(`<(?:\w+:)?href\b[^>]*>([^<]+)<`).FindAllStringSubmatch(xml, -1) {
		hrefs = append(hrefs, match[1])
	}
	slices.Sort(hrefs)
	return strings.Join(hrefs, " ")
}

// gate holds requests at the origin until it is opened, or the test ends.
type gate struct {
	t       *testing.T
	opened  chan struct{}
	arrived atomic.Int64
}

func newGate(t *testing.T) *gate { return &gate{t: t, opened: make(chan struct{})} }

func (g *gate) open() { close(g.opened) }

func (g *gate) pass() {
	g.arrived.Add(1)
	select {
	case <-g.opened:
	case <-g.t.Context().Done():
	}
}

// before is a script that waits at the gate, and then lets a handler answer.
func (g *gate) before(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		g.pass()
		next.ServeHTTP(w, r)
	}
}

// between is a script that waits at the gate in the middle of a body.
func (g *gate) between(first, rest string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		answering(http.StatusOK, first, headers...)(w, r)
		_ = http.NewResponseController(w).Flush()
		g.pass()
		_, _ = io.WriteString(w, rest)
	}
}

func (g *gate) await(requests int) {
	g.t.Helper()
	testnode.Eventually(g.t, fmt.Sprint(requests, " requests are held at the origin"), func() bool { return g.arrived.Load() >= int64(requests) })
}

// meanwhile starts a request, and returns a function that waits for its reply.
func meanwhile(t *testing.T, request func() testnode.Reply) func() testnode.Reply {
	reply := sync.OnceValue(request)
	go reply()
	t.Cleanup(func() { reply() })
	return reply
}

// readDAV lists a path that ends in a slash, and gets any other.
func readDAV(n *testnode.Node, path string, headers ...string) testnode.Reply {
	if strings.HasSuffix(path, "/") {
		return n.Do("PROPFIND", path, "", append([]string{"Depth", "1"}, headers...)...)
	}
	return n.Get(path, headers...)
}

// untilHit reads a path until the cache answers, since a fill may land after its reply.
func untilHit(t *testing.T, n *testnode.Node, path string, headers ...string) (reply testnode.Reply) {
	t.Helper()
	testnode.Eventually(t, path+" is a hit", func() bool {
		if reply = readDAV(n, path, headers...); reply.Status/100 != 2 && reply.Status != http.StatusNotFound {
			t.Fatalf("%s: got %d %.300s", path, reply.Status, reply.Body)
		}
		return reply.Header.Get("Cache-Status") == "tidemark; hit"
	})
	return reply
}

const (
	staleIfError = "detail=stale-if-error"
	longAgo      = "Mon, 02 Jan 2006 15:04:05 GMT"
)

// wantSource checks that Cache-Status has a parameter, such as "hit" or "fwd=miss".
func wantSource(t *testing.T, r testnode.Reply, parameter string) {
	t.Helper()
	if got := r.Header.Get("Cache-Status"); !strings.Contains(got, "; "+parameter) {
		t.Errorf("%d %.60q came from %q, want %s", r.Status, r.Body, got, parameter)
	}
	if parameter == "hit" || parameter == staleIfError {
		wantMatch(t, "Age", r.Header.Get("Age"), `^\d+$`)
	}
}

func wantHeaders(t *testing.T, what string, got http.Header, want ...string) {
	t.Helper()
	for i := 0; i < len(want); i += 2 {
		equal(t, what+": "+want[i], cmp.Or(strings.Join(got.Values(want[i]), ", "), "(none)"), cmp.Or(want[i+1], "(none)"))
	}
}

// databaseHolds reports whether any row of any table has a text in it, as text or as bytes.
func databaseHolds(t *testing.T, database, text string) bool {
	rows := pgtest.Value[string](t, database, `SELECT string_agg(format('SELECT r::text FROM %I r', tablename), ' UNION ALL ') FROM pg_tables WHERE schemaname = 'public'`)
	return pgtest.Value[bool](t, database, "SELECT EXISTS (SELECT FROM ("+rows+") rows (line) WHERE strpos(line, $1) + strpos(line, $2) > 0)", text, fmt.Sprintf("%x", text))
}
