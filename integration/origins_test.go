package integration_test

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"golang.org/x/net/webdav"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func origin(url string) testnode.Option { return func(s *settings.Node) { s.Origin = url } }

// quirky is an origin in memory, whose requests a test can count and take over.
type quirky struct {
	testnode.Client
	server *httptest.Server
	gets   atomic.Int64
	// quirk answers in place of the origin, which it is given.
	quirk atomic.Pointer[func(w http.ResponseWriter, r *http.Request, usual http.Handler)]
}

func newQuirky(t *testing.T) *quirky {
	q, usual := new(quirky), &webdav.Handler{FileSystem: webdav.NewMemFS(), LockSystem: webdav.NewMemLS()}
	q.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			q.gets.Add(1)
		}
		if quirk := q.quirk.Load(); quirk != nil {
			(*quirk)(w, r, usual)
		} else {
			usual.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(q.server.Close)
	q.Client = testnode.Dial(t, q.server.URL)
	return q
}

// edit has a function change the replies to one method before they are sent.
func (q *quirky) edit(method string, change func(*httptest.ResponseRecorder)) {
	q.quirk.Store(new(func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
		reply := httptest.NewRecorder()
		r.Header.Del("Range")
		if usual.ServeHTTP(reply, r); r.Method == method {
			change(reply)
		}
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = w.Write(reply.Body.Bytes())
	}))
}
