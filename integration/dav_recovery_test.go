package integration_test

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/pg"
)

func TestGatewayAnswersWhileItsFillsWaitForAStandby(t *testing.T) {
	t.Parallel()
	o, cluster := newScripted(t, "/f"), pgtest.NewCluster(t)
	n := o.node(cluster.URL())
	loseStandby(t, cluster)
	n.Get("/dav/f").WantValue("old")
	readDAV(n, "/dav/").Want(207)
	n.Get("/dav/missing").Want(404)
	// The first fill has not even timed out.
	equal(t, "a commit was cut off", strings.Contains(n.Log(), "cut off"), false)
	cluster.Set("synchronous_standby_names", "")
	untilHit(t, n, "/dav/")
}

func TestGatewayHeedsAFenceThatKnowsNothingOfRecords(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/a/f")
	n, slow := o.node(""), newGate(t)
	untilHit(t, n, "/dav/a/new").Want(404)
	o.on("GET /a/f", slow.before(serving("old", "ETag", `"1"`)))
	read := meanwhile(t, func() testnode.Reply { return n.Get("/dav/a/f") })
	slow.await(1)
	// As a node of the first release leaves for a write to a folder.
	store, err := pg.Open(t.Context(), pg.Config{URL: n.Database, Logger: slog.New(slog.DiscardHandler)})
	equal(t, "open", err, nil)
	defer store.Close()
	_, err = store.Commit(t.Context(), pg.Commit{Writes: []pg.Write{{Space: pg.Fences, Key: "/a/", Deleted: true}}})
	equal(t, "fence", err, nil)
	o.on("GET /a/f", nil)
	o.put("/a/f", "new")
	o.put("/a/new", "new")
	slow.open()
	read().Want(200)
	n.Get("/dav/a/f").WantValue("new")
	n.Get("/dav/a/new").WantValue("new")
}

func TestGatewayForgetsARetryAfterOnceTheOriginHasAnswered(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	fresh, expired := o.nodes()
	untilHit(t, fresh, "/dav/f")
	o.on("GET", answering(503, "", "Retry-After", "600"))
	wantSource(t, expired.Get("/dav/f"), staleIfError)
	o.on("GET", nil)
	fresh.Do("PUT", "/dav/f", "new").Want(201)
	untilHit(t, fresh, "/dav/f")
	wantSource(t, expired.Get("/dav/f").WantValue("new"), "fwd=stale; fwd-status=304")
}

func TestGatewayTrustsNothingFromBeforeItsHistoryChanged(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n := o.node("")
	untilHit(t, n, "/dav/f")
	// A restore would have lost the invalidation of this write.
	o.put("/f", "new")
	equal(t, "reset", command(t, "reset-store-id", "--database-url", n.Database).Run(), nil)
	testnode.Eventually(t, "other entries are cached again", func() bool { return isHit(n.Get("/dav/other")) })
	n.Get("/dav/f").WantValue("new")
}

func TestGatewayStaysInDoubtThroughASweepAndAfterA202(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	o.put("/large", noise(100<<10))
	n := o.node("", func(s *settings.Node) { s.CacheMaxSize = 1 << 10 })
	o.on("DELETE", answering(202, ""))
	n.Do("DELETE", "/dav/f", "").Want(202)
	untilHit(t, n, "/dav/large")
	n.Post("/v1/cache/sweep", "").Want(200)
	wantUncached(t, n, "/dav/f")
}

func TestGatewayCachesAgainOnceADoubtHasRunOut(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	writer := o.node("", func(s *settings.Node) { s.OriginTimeout = time.Second })
	n := o.node(writer.Database)
	o.on("PUT", answering(504, ""))
	writer.Do("PUT", "/dav/f", "new").Want(504)
	writer.Stop()
	wantUncached(t, n, "/dav/f")
	o.put("/f", "new")
	untilHit(t, n, "/dav/f").WantValue("new")
}

func TestGatewayKeepsATreeThroughARefusalThatCannotHaveChangedIt(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/d/f")
	n := o.node("")
	untilHit(t, n, "/dav/d/f")
	n.Do("MKCOL", "/dav/d", "").Want(405)
	n.Do("PUT", "/dav/d"+strings.Repeat("/é", 30000), "")
	wantSource(t, n.Get("/dav/d/f"), "hit")
	o.on("DELETE", answering(403, ""))
	n.Do("DELETE", "/dav/d", "").Want(403)
	wantSource(t, n.Get("/dav/d/f"), "fwd=miss")
}

func TestGatewayBringsBackInAnOutageNothingThatWasRefusedOrIsBelowWhatIsGone(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f", "/d/g")
	fresh, expired := o.nodes()
	other := o.node(fresh.Database, func(s *settings.Node) { s.OriginTTL = time.Nanosecond })
	untilHit(t, fresh, "/dav/")
	untilHit(t, fresh, "/dav/d/g")
	o.on("/f", answering(403, ""))
	expired.Do("PROPFIND", "/dav/f", "", "Depth", "0").Want(403)
	o.on("/f", answering(503, ""))
	other.Do("PROPFIND", "/dav/f", "", "Depth", "0").Want(503)

	o.on("/d", answering(404, ""))
	readDAV(expired, "/dav/d/").Want(404)
	o.on("/d/g", answering(503, ""))
	other.Get("/dav/d/g").Want(503)
}

func TestGatewayDoesNotListAFolderAsItWasBeforeItsEntryWasDeleted(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/a/")
	n := o.node("")
	untilHit(t, n, "/dav/")
	n.Do("DELETE", "/v1/cache/properties/%2Fa", "").Want(200)
	n.Do("PROPFIND", "/dav/a/", "", "Depth", "0").Want(207)
	wantSource(t, readDAV(n, "/dav/"), "fwd=miss")
}
