package integration_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestGatewayBacksOffFromAFailingResourceAlone(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/bad/f", "/good/f")
	fresh, expired := o.nodes()
	for _, path := range []string{"/dav/bad/", "/dav/good/", "/dav/good/f"} {
		untilHit(t, fresh, path)
	}
	o.on("/bad", answering(500, "a dangling link"))
	o.put("/good/f", "new")
	o.put("/good/g", "")
	wantSource(t, readDAV(expired, "/dav/bad/").Want(207), staleIfError)
	expired.Get("/dav/good/f").WantValue("new")
	equal(t, "the healthy folder", hrefsIn(readDAV(expired, "/dav/good/").Body), "/dav/good/ /dav/good/f /dav/good/g")
}

func TestGatewayServesStaleAndStaysAwayForAsLongAsRetryAfterSays(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/seconds", "/date", "/503", "/d/", "/brief")
	fresh, expired := o.nodes()
	refusals := map[string]http.HandlerFunc{
		"/seconds": answering(429, "", "Retry-After", "600"),
		"/date":    answering(429, "", "Retry-After", time.Now().Add(10*time.Minute).UTC().Format(http.TimeFormat)),
		"/503":     answering(503, "", "Retry-After", "600"),
		"/d/":      answering(429, "", "Retry-After", "600"),
		"/brief":   answering(503, ""),
	}
	for path, refusal := range refusals {
		untilHit(t, fresh, "/dav"+path)
		o.on("", refusal)
		wantSource(t, readDAV(expired, "/dav"+path), staleIfError)
		o.on("", nil)
	}
	o.put("/brief", "new")
	testnode.Eventually(t, "the usual back-off is over", func() bool { return expired.Get("/dav/brief").Body == "new" })
	delete(refusals, "/brief")
	before := o.asked("")
	for path := range refusals {
		wantSource(t, readDAV(expired, "/dav"+path), staleIfError)
	}
	equal(t, "requests before Retry-After has passed", o.asked("")-before, 0)
}

func TestGatewayServesStaleWhileTheOriginHangs(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	fresh, expired := o.nodes()
	untilHit(t, fresh, "/dav/")
	untilHit(t, fresh, "/dav/f")
	hung := newGate(t)
	o.put("/f", "new")
	o.on("", hung.before(o.files))
	listing := meanwhile(t, func() testnode.Reply { return readDAV(expired, "/dav/") })
	for range 3 {
		wantSource(t, expired.Get("/dav/f").WantValue("old"), staleIfError)
	}
	wantSource(t, listing().Want(207), staleIfError)
	equal(t, "requests held", hung.arrived.Load(), 2)
	hung.open()
	testnode.Eventually(t, "the late answer is cached", func() bool { return fresh.Get("/dav/f").Body == "new" })
}

func TestGatewayServesNothingStaleThatTheOriginForbids(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/no-cache", "/must-revalidate", "/public")
	n := o.node("")
	for directive, status := range map[string]int{"no-cache": 503, "must-revalidate": 503, "public": 200} {
		file := "/" + directive
		o.on("GET "+file, serving("old", "ETag", `"1"`, "Cache-Control", "max-age=0, "+directive))
		testnode.Eventually(t, file+" is revalidated", func() bool {
			return n.Get("/dav"+file).Header.Get("Cache-Status") == "tidemark; fwd=stale; fwd-status=304"
		})
		o.on("GET "+file, answering(503, "down"))
		n.Get("/dav" + file).Want(status)
	}
}

func TestGatewayPassesOnTheOriginsRefusalWhenNothingIsCached(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	for _, status := range []int{400, 403, 404, 410, 423, 429, 500, 503, 507} {
		o.on("", answering(status, "in its own words", "Retry-After", "7", "Content-Type", "text/x-excuse", "X-Reason", "because"))
		for _, path := range []string{fmt.Sprint("/dav/f", status), fmt.Sprint("/dav/d", status, "/")} {
			reply := readDAV(n, path).Want(status)
			equal(t, path, reply.Body, "in its own words")
			wantHeaders(t, path, reply.Header, "Retry-After", "7", "Content-Type", "text/x-excuse", "X-Reason", "because")
		}
	}
}

func TestGatewayNamesASilentOrUnreachableOrigin(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n, hung := o.node("", func(s *settings.Node) { s.OriginTimeout = 200 * time.Millisecond }), newGate(t)
	o.on("", hung.before(o.files))
	n.Get("/dav/silent").WantError(502, tidemark.ErrBadOrigin)
	hung.open()
	o.server.Close()
	n.Get("/dav/unreachable").WantError(502, tidemark.ErrBadOrigin)
}

func TestGatewayPassesReadsThroughAndRefusesWritesWithoutItsDatabase(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	other := o.node("")
	proxy, through := pgtest.Proxied(t, other.Database)
	n := o.node(through)
	untilHit(t, n, "/dav/")
	untilHit(t, n, "/dav/f")

	proxy.Set(testproxy.Refuse)
	other.Do("PUT", "/dav/f", "new").Want(201)
	other.Do("PUT", "/dav/g", "").Want(201)
	wantSource(t, n.Get("/dav/f").WantValue("new"), "fwd=bypass")
	equal(t, "the listing", hrefsIn(readDAV(n, "/dav/").Want(207).Body), "/dav/ /dav/f /dav/g")
	equal(t, "the children", testnode.Decode[wire.Resource](n.Get("/v1/resources/%2F")).Children, []string{"f", "g"})
	n.Do("DELETE", "/dav/f", "").WantError(503, tidemark.ErrUnavailable)
	equal(t, "writes that reached the origin", o.asked("DELETE"), 0)

	proxy.Set(testproxy.None)
	untilHit(t, n, "/dav/f").WantValue("new")
}

func TestGatewayLeavesNothingOldWhenItsDatabaseGoesDuringAWrite(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	other := o.node("")
	proxy, through := pgtest.Proxied(t, other.Database)
	n := o.node(through)
	untilHit(t, n, "/dav/f")
	untilHit(t, other, "/dav/")
	o.on("PUT", func(w http.ResponseWriter, r *http.Request) {
		proxy.Set(testproxy.Refuse)
		other.Get("/dav/f").WantValue("old")
		o.files.ServeHTTP(w, r)
	})
	n.Do("PUT", "/dav/f", "newer").Want(201)
	other.Get("/dav/f").WantValue("newer")
	wantMatch(t, "the length in the listing", readDAV(other, "/dav/").Body, ">5<")
	n.Get("/dav/f").WantValue("newer")

	proxy.Set(testproxy.None)
	testnode.Eventually(t, "the node is ready", func() bool { return n.Get("/readyz").Status == 200 })
	n.Get("/dav/f").WantValue("newer")
}
