package integration_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// foldSpellings makes the origin blind to case and to the form of é. Its hrefs use its own spelling.
func (o *scripted) foldSpellings() {
	o.on("", func(w http.ResponseWriter, r *http.Request) {
		r.URL.Path = strings.ReplaceAll(strings.ToLower(r.URL.Path), "e\u0301", "é")
		o.files.ServeHTTP(w, r)
	})
}

func TestGatewayWriteInvalidatesEverySpelling(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/docs/café")
	o.foldSpellings()
	a := o.node("")
	b := o.node(a.Database)
	spellings := []string{"/docs/café", "/docs/Café", "/DOCS/CAFÉ", "/docs/cafe\u0301"}
	for _, id := range spellings {
		untilHit(t, b, "/dav"+id)
	}
	untilHit(t, b, "/dav/Docs/")
	untilHit(t, b, "/dav/Docs/New").Want(404)
	stream := b.Subscribe("space=bodies")

	a.Do("PUT", "/dav/docs/café", "new").Want(201)
	heard := map[string]bool{}
	for _, transaction := range stream.Sync() {
		for _, change := range transaction.Changes {
			heard[string(change.Key)] = true
		}
	}
	for _, id := range spellings {
		equal(t, "subscribers hear of "+id, heard[id], true)
		untilHit(t, b, "/dav"+id).WantValue("new")
	}

	a.Do("PUT", "/dav/docs/new", "made").Want(201)
	b.Get("/dav/Docs/New").WantValue("made")
	wantMatch(t, "the listing", hrefsIn(readDAV(b, "/dav/Docs/").Want(207).Body), "/new")
	a.Do("DELETE", "/dav/dOcS", "").Want(204)
	for _, id := range spellings {
		b.Get("/dav" + id).Want(404)
	}
}

func TestGatewayWriteInvalidatesEveryAncestorAndNoSibling(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/a/b/f", "/a/b/sibling")
	n := o.node("")
	folders := []string{"/", "/a/", "/a/b/"}
	var version atomic.Int64
	for _, route := range []string{"PROPFIND /", "PROPFIND /a", "PROPFIND /a/b"} {
		o.on(route, func(w http.ResponseWriter, r *http.Request) {
			multistatusOf(memberAt(strings.TrimSuffix(r.URL.Path, "/")+"/", fmt.Sprintf(`<D:getetag>"v%d"</D:getetag>`, version.Load())))(w, r)
		})
	}
	o.on("/a/b/f", func(w http.ResponseWriter, _ *http.Request) {
		version.Add(1)
		w.WriteHeader(http.StatusNoContent)
	})
	untilHit(t, n, "/dav/a/b/sibling")
	for _, method := range []string{"PUT", "PROPPATCH", "DELETE"} {
		for _, folder := range folders {
			untilHit(t, n, "/dav"+folder)
		}
		n.Do(method, "/dav/a/b/f", "").Want(204)
		for _, folder := range folders {
			wantMatch(t, "the etag of "+folder+" after a "+method, readDAV(n, "/dav"+folder).Body, fmt.Sprint("v", version.Load()))
		}
	}
	wantSource(t, n.Get("/dav/a/b/sibling"), "hit")
}

// wantUncached reads some paths often enough for a fill to have landed.
func wantUncached(t *testing.T, n *testnode.Node, paths ...string) {
	t.Helper()
	for _, path := range paths {
		for range 3 {
			if reply := readDAV(n, path); reply.Status/100 != 2 || isHit(reply) {
				t.Errorf("%s: got %d from %q, want it from the origin", path, reply.Status, reply.Header.Get("Cache-Status"))
				break
			}
		}
	}
}

func TestGatewayCachesNothingThatAWriteOfUnknownOutcomeTouches(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/d/f", "/apart")
	reader := o.node("")
	writer, slow := o.node(reader.Database, func(s *settings.Node) { s.OriginTimeout = time.Second }), newGate(t)
	touched := []string{"/dav/", "/dav/d/", "/dav/d/f"}
	for _, path := range touched {
		untilHit(t, reader, path)
	}
	o.on("DELETE", slow.before(o.files))
	writer.Do("DELETE", "/dav/d/", "").WantError(502, tidemark.ErrBadOrigin)
	wantUncached(t, reader, touched...)
	wantUncached(t, writer, "/dav/d/f")
	untilHit(t, reader, "/dav/apart")

	slow.open()
	equal(t, "the listing once it is cached again", hrefsIn(untilHit(t, reader, "/dav/").Body), "/dav/ /dav/apart")
	reader.Get("/dav/d/f").Want(404)
	writer.Get("/dav/d/f").Want(404)
}

func TestGatewayCachesNothingThatAKilledNodeWasWriting(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n, slow := o.node(""), newGate(t)
	dying := startProcess(t, "--database-url", n.Database, "--origin", o.URL)
	untilHit(t, n, "/dav/f")
	o.on("PUT", slow.before(answering(204, "")))
	write := meanwhile(t, func() testnode.Reply { return dying.Do("PUT", "/dav/f", "new") })
	slow.await(1)
	_ = dying.end(syscall.SIGKILL)
	write().Want(0)
	wantUncached(t, n, "/dav/f", "/dav/")
	o.put("/f", "new")
	n.Get("/dav/f").WantValue("new")
}

func TestGatewayInvalidatesNothingForAWriteThatTheOriginTurnedAway(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n := o.node("")
	for _, status := range []int{401, 429} {
		untilHit(t, n, "/dav/")
		untilHit(t, n, "/dav/f")
		o.on("PUT", answering(status, ""))
		equal(t, "the write fails", n.Do("PUT", "/dav/f", "new").Status >= 400, true)
		wantSource(t, readDAV(n, "/dav/"), "hit")
		wantSource(t, n.Get("/dav/f").WantValue("old"), "hit")
	}
}

func TestGatewayKeepsItsStaleEntriesThroughAWriteThatWasNeverSent(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	fresh, expired := o.nodes()
	untilHit(t, fresh, "/dav/")
	untilHit(t, fresh, "/dav/f")
	o.server.Close()
	// This node has no idle connection, on which the write might seem to have been sent.
	expired.Do("PUT", "/dav/f", "new").WantError(502, tidemark.ErrBadOrigin)
	wantSource(t, readDAV(expired, "/dav/").Want(207), staleIfError)
	wantSource(t, expired.Get("/dav/f").WantValue("old"), staleIfError)
}
