package integration_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func places(n int) testnode.Option { return func(s *settings.Node) { s.OriginMaxRequests = n } }

// abandon makes a request, and gives up on it once until has returned.
func abandon(t *testing.T, n *testnode.Node, until func(), method, path, body string, headers ...string) {
	ctx, leave := context.WithCancel(t.Context())
	request, _ := http.NewRequestWithContext(ctx, method, n.URL+path, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	left := make(chan struct{})
	go func() {
		defer close(left)
		if response, err := n.HTTP.Do(request); err == nil {
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
	}()
	until()
	leave()
	<-left
}

func TestGatewayNeverSendsAWriteWhoseCallerLeftWhileItWaited(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n, slow := o.node("", places(1)), newGate(t)
	untilHit(t, n, "/dav/f")
	o.on("PUT /first", slow.before(o.files))
	first := meanwhile(t, func() testnode.Reply { return n.Do("PUT", "/dav/first", "x") })
	slow.await(1)
	// Its mark shows that the write is waiting, and then that it has been dropped.
	abandon(t, n, func() {
		testnode.Eventually(t, "the write waits", func() bool { return !isHit(n.Get("/dav/f")) })
	}, "PUT", "/dav/f", "abandoned")
	untilHit(t, n, "/dav/f")
	slow.open()
	first().Want(201)
	n.Do("PUT", "/dav/last", "").Want(201)
	equal(t, "abandoned writes at the origin", o.asked("PUT /f"), 0)
}

func TestGatewayKeepsFewFetchesThatNobodyWaitsFor(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/d/f")
	n, slow := o.node("", places(4)), newGate(t)
	o.on("PROPFIND", slow.before(o.files))
	o.on("GET", slow.between(noise(2<<20), "", "ETag", `"1"`, "Content-Length", fmt.Sprint(20<<20)))
	o.on("/d", o.files.ServeHTTP)
	o.on("/d/f", o.files.ServeHTTP)
	for i := range 8 {
		abandon(t, n, func() { slow.await(3*i + 1) }, "PROPFIND", "/dav/hung", "", "Depth", "1", "Cache-Control", "no-cache")
		abandon(t, n, func() { slow.await(3*i + 2) }, "PROPFIND", fmt.Sprint("/dav/hung", i), "", "Depth", "1")
		abandon(t, n, func() { slow.await(3*i + 3) }, "GET", fmt.Sprint("/dav/large", i), "")
	}
	readDAV(n, "/dav/d/").Want(207)
	n.Get("/dav/d/f").WantValue("old")
}

func TestGatewayKeepsReadsAheadOfSlowWrites(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n, slow := o.node("", places(1)), newGate(t)
	o.on("PUT", slow.before(o.files))
	write := meanwhile(t, func() testnode.Reply { return n.Do("PUT", "/dav/f", "small") })
	slow.await(1)
	readDAV(n, "/dav/").Want(207)
	slow.open()
	write().Want(201)
}

func TestGatewayGivesALateReaderNothingThatHadExpiredWhenTheyCame(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	_, n := o.nodes()
	slow := newGate(t)
	o.on("GET", slow.before(serving("old", "ETag", `"1"`)))
	first := meanwhile(t, func() testnode.Reply { return n.Get("/dav/f") })
	slow.await(1)
	o.on("GET", serving("new", "ETag", `"2"`))
	late := make([]func() testnode.Reply, 8)
	for i := range late {
		late[i] = meanwhile(t, func() testnode.Reply { return n.Get("/dav/f") })
		n.Get("/v1/status")
	}
	slow.open()
	first().WantValue("old")
	for _, reply := range late {
		reply().WantValue("new")
	}
}

func TestGatewayFetchesOnceAChunkedBodyThatOutgrowsTheCache(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	var version atomic.Int64
	o.on("GET", func(w http.ResponseWriter, r *http.Request) {
		answering(200, strings.Repeat(fmt.Sprint(version.Add(1)), 3<<20), "ETag", `W/"1"`)(w, r)
	})
	o.node("", func(s *settings.Node) { s.MaxValueSize = 1 << 20 }).Get("/dav/f").WantValue(strings.Repeat("1", 3<<20))
	equal(t, "fetches", version.Load(), 1)
}

func TestGatewayNeverSendsAnUploadWhoseCallerLeftWhileItWaited(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n, slow := o.node("", places(1), func(s *settings.Node) { s.MaxValueSize = 2 }), newGate(t)
	o.on("GET /slow", slow.between("begun", "", "Cache-Control", "no-store"))
	download := meanwhile(t, func() testnode.Reply { return n.Get("/dav/slow") })
	slow.await(1)
	caller, err := net.Dial("tcp", strings.TrimPrefix(n.URL, "http://"))
	equal(t, "dial", err, nil)
	defer caller.Close()
	_, _ = io.WriteString(caller, "PUT /dav/f HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nold\r\n0\r\n\r\n")
	// With one half closed, the caller has left and can still hear that the node has given up.
	_ = caller.(*net.TCPConn).CloseWrite()
	_ = caller.SetReadDeadline(time.Now().Add(testnode.Patience))
	_, err = io.ReadAll(caller)
	equal(t, "the node gave up", err, nil)
	queued := meanwhile(t, func() testnode.Reply { return n.Do("PUT", "/dav/g", noise(2<<20)) })
	slow.open()
	download().Want(200)
	queued().Want(201)
	n.Get("/dav/g").WantValue(noise(2 << 20))
	equal(t, "abandoned writes at the origin", o.asked("PUT /f"), 0)
}

func TestGatewayLetsASlowRefreshFinishWhateverElseIsAsked(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	fresh, expired := o.nodes(func(s *settings.Node) { s.OriginTimeout = 4 * time.Second })
	untilHit(t, fresh, "/dav/f")
	first, second := newGate(t), newGate(t)
	o.on("GET", first.before(serving("new", "ETag", `"new"`)))
	wantSource(t, expired.Get("/dav/f"), staleIfError)
	o.on("GET", second.before(o.files))
	wantSource(t, expired.Get("/dav/f", "If-None-Match", `"other"`), staleIfError)
	first.open()
	testnode.Eventually(t, "the first refresh lands", func() bool { return fresh.Get("/dav/f").Body == "new" })
}

func TestGatewayGivesAChangedFileWhileItsTransfersAreTaken(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	fresh, expired := o.nodes(places(1))
	untilHit(t, fresh, "/dav/f")
	slow := newGate(t)
	o.on("GET /slow", slow.between("begun", "", "Cache-Control", "no-store"))
	download := meanwhile(t, func() testnode.Reply { return expired.Get("/dav/slow") })
	slow.await(1)
	o.put("/f", "new")
	expired.Get("/dav/f").WantValue("new")
	slow.open()
	download()
}
