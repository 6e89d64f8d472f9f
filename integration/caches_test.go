package integration_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/resourcecache"
)

func outcome(r testnode.Reply) resource.Outcome {
	return testnode.Decode[resourcecache.Written](r).Outcome
}

func base(r testnode.Reply) string { return "base_tid=" + r.Header.Get(wire.HeaderAsOf) }

func TestCacheConflictsInBothOrdersAcrossNodes(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	type side struct{ method, query, body string }
	put := func(body string) side { return side{"PUT", "", body} }
	remove, purge := side{"DELETE", "", ""}, side{"DELETE", "&purge=true", ""}
	const first, later, gone, refused = "the first stays", "the later stays", "forgotten", "refused"
	for i, c := range []struct {
		kind  string
		sides [2]side
		want  string
	}{
		{"bodies", [2]side{{"PUT", "&etag=1", "p"}, {"PUT", "&etag=1", "q"}}, first},
		{"bodies", [2]side{{"PUT", "&etag=1", "p"}, {"PUT", "&etag=2", "q"}}, gone},
		{"bodies", [2]side{{"PUT", "&etag=1", "p"}, remove}, gone},
		{"properties", [2]side{put(`{"properties":{"a":"1","{INTERNAL}cached-time":"1"}}`), put(`{"properties":{"a":"1","{INTERNAL}cached-time":"2"}}`)}, later},
		{"properties", [2]side{put(`{"properties":{"a":"1"}}`), put(`{"properties":{"a":"2"}}`)}, gone},
		{"properties", [2]side{put(`{"properties":{"a":"1"}}`), put(`{"properties":{"a":"1"},"attributes":{"x":1}}`)}, refused},
		{"properties", [2]side{put(`{"properties":{"a":"1"}}`), purge}, gone},
		{"children", [2]side{put(`{"names":["a","b"]}`), put(`{"names":["a","b"]}`)}, first},
		{"children", [2]side{put(`{"names":["a"]}`), put(`{"names":["b"]}`)}, gone},
		{"children", [2]side{put(`{"names":["a"]}`), remove}, gone},
	} {
		for order := range 2 {
			path, one, two := fmt.Sprintf("/v1/cache/%s/%d-%d?", c.kind, i, order), c.sides[order], c.sides[1-order]
			read := base(b.Get(path).Want(404))
			a.Do(one.method, path+read+one.query, one.body).Want(200)
			second := b.Do(two.method, path+read+two.query, two.body)
			stays := one
			switch c.want {
			case gone:
				equal(t, path, outcome(second), resource.Invalidated)
				a.Get(path+strings.TrimPrefix(c.sides[0].query, "&")).WantError(404, tidemark.ErrNotCached)
				continue
			case refused:
				second.WantError(409, tidemark.ErrConflict)
			case later:
				stays = two
				fallthrough
			default:
				equal(t, path, outcome(second), resource.Resolved)
			}
			got := a.Get(path + stays.query).Want(200).Body
			equal(t, path+" holds "+got, strings.HasSuffix(strings.TrimSpace(got), strings.TrimPrefix(stays.body, "{")), true)
		}
	}
}

func TestCacheEntriesArePatchedListedAndStreamed(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, func(s *settings.Node) { s.CacheMaxEntrySize = 200 })
	stream := b.Subscribe("space=children")
	const names, properties, body = "/v1/cache/children/d", "/v1/cache/properties/f", "/v1/cache/bodies/f"
	a.Do("PATCH", names, `{"add":["x"]}`).WantError(404, tidemark.ErrNotCached)
	equal(t, "put", outcome(a.Do("PUT", names, `{"names":["c","a","c"]}`)), resource.Stored)
	equal(t, "equal put", outcome(b.Do("PUT", names, `{"names":["a","c"]}`)), resource.Unchanged)
	b.Do("PATCH", names, `{"add":["d","B"],"remove":["c"]}`).Want(200)
	a.Do("PATCH", names, `{"add":["`+strings.Repeat("x", 200)+`"]}`).WantError(413, tidemark.ErrTooLarge, "--cache-max-entry-size")
	equal(t, "names", testnode.Decode[resource.ChildrenBody](a.Get(names)).Names, []string{"B", "a", "d"})
	equal(t, "invalidations", len(stream.Sync()), 2)

	large := noise(700 << 10)
	a.Do("PUT", body+"?etag=%22v1%22", large).Want(200)
	a.Do("PUT", body, "x").WantError(400, tidemark.ErrInvalidRequest, "etag")
	b.Get(body+"?etag=v2").WantError(404, tidemark.ErrNotCached)
	a.Do("PUT", properties, `{"properties":{"{DAV:}getetag":"\"v1\""}}`).Want(200)
	a.Do("PUT", properties, `{"properties":{"{DAV:getetag":"x"}}`).WantError(400, tidemark.ErrInvalidRequest, "{DAV:getetag")
	equal(t, "etag", b.Get(body).WantValue(large).Header.Get("ETag"), `"v1"`)
	a.Do("PATCH", properties, `{"set":{"{DAV:}getetag":"v2"}}`).Want(200)
	b.Get(body).WantError(404, tidemark.ErrNotCached)

	listed := func(query string) int {
		return len(testnode.Decode[wire.CacheListing](b.Get("/v1/cache/children" + query)).Entries)
	}
	a.Do("DELETE", names, "").Want(200)
	equal(t, "listed as a tombstone", []int{listed(""), listed("?include_deleted=true")}, []int{0, 1})
	a.Do("DELETE", names+"?purge=true", "").Want(200)
	equal(t, "listed after a purge", listed("?include_deleted=true"), 0)
	equal(t, "stats", testnode.Decode[wire.CacheStats](b.Get("/v1/cache/stats")).Caches[tidemark.Bodies], wire.HitCounts{Hits: 1, Misses: 2})
}

// A fill reads the source at one step and lands many steps later. A change of the source is followed by an invalidation.
func TestNoFillOutlivesALaterInvalidation(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging, func(s *settings.Node) { s.CacheMaxSize = 40 })
	rng, source, hits := rand.New(rand.NewPCG(7, 0)), map[string]int{}, 0
	var fills [][2]string
	for step := 1; step <= 1000 && !t.Failed(); step++ {
		n, id := []*testnode.Node{a, b}[rng.IntN(2)], fmt.Sprint("dir/", rng.IntN(3))
		path := "/v1/cache/children/" + id
		switch op := rng.IntN(20); {
		case op < 6:
			fills = append(fills, [2]string{path + "?" + base(n.Get(path)), fmt.Sprintf(`{"names":["%d"]}`, source[id])})
		case op < 15 && len(fills) > 0:
			i := rng.IntN(len(fills))
			n.Do("PUT", fills[i][0], fills[i][1]).Want(200)
			fills = append(fills[:i], fills[i+1:]...)
		case op == 15 || op == 16:
			source[id] = step
			n.Do("DELETE", fmt.Sprint(path, "?purge=", op == 16), "").Want(200)
		case op == 17:
			source[id] = step
			n.Post("/v1/cache/invalidate", `{"prefix":"dir/"}`).Want(200)
		case op > 17:
			n.Post("/v1/cache/sweep", "").Want(200)
		}
		if read := a.Get(path); read.Status != 404 {
			hits++
			equal(t, id, testnode.Decode[resource.ChildrenBody](read).Names, []string{fmt.Sprint(source[id])})
		}
	}
	equal(t, "enough reads hit", hits > 100, true)
}

func TestConcurrentPatchesAreAllApplied(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	a.Do("PUT", "/v1/cache/children/d", `{"names":[]}`).Want(200)
	var patching sync.WaitGroup
	for i := range 20 {
		patching.Go(func() {
			[]*testnode.Node{a, b}[i%2].Do("PATCH", "/v1/cache/children/d", fmt.Sprintf(`{"add":["%d"]}`, i)).Want(200)
		})
	}
	patching.Wait()
	equal(t, "names", len(testnode.Decode[resource.ChildrenBody](b.Get("/v1/cache/children/d")).Names), 20)
}

func TestSweepLeavesOnlyLiveBytesAndNoHoleInAReplay(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, replayLimits(10, 0), func(s *settings.Node) { s.CacheMaxSize = 250 << 10 })
	object := n.Put("k", "old")
	written := []tidemark.TID{n.Put("k", "new")}
	for i := range 60 {
		written = append(written, n.Do("PUT", fmt.Sprintf("/v1/cache/bodies/%d?etag=%d", i%3, i), noise(100<<10)).TID())
	}
	equal(t, "evicted", testnode.Decode[wire.Swept](n.Post("/v1/cache/sweep", "")).Evicted, 1)
	n.Get("/v1/cache/bodies/0?etag=57").Want(404)
	n.Get("/v1/cache/bodies/2?etag=59").Want(200)
	n.Get("/v1/objects/k?tid=" + object.String()).WantValue("old")
	equal(t, "bytes", pgtest.Value[int](t, n.Database, "SELECT sum(length(data)) FROM blob_chunks"), 200<<10)
	equal(t, "revisions and log entries", []int{count(t, n.Database, "revisions"), count(t, n.Database, "transactions")}, []int{2 + 2, 2 + 11})
	equal(t, "replay", tids(testnode.Decode[wire.Replay](n.Get(since(written[51]) + "&space=bodies")).Transactions)[:9], written[52:])
	equal(t, "reason", n.Get(since(written[50])).WantError(410, tidemark.ErrVerifyRequired).Reason, tidemark.ReasonTooOld)
}

func TestPurgedEntryDoesNotComeBackWhileAnotherNodeSweeps(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	const path = "/v1/cache/bodies/z"
	a.Do("PUT", path+"?etag=1", "purged").Want(200)
	// The sweep stops here when it has looked at the entry, and before it looks for more.
	pgtest.Exec(t, a.Database, `CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END $$;
		CREATE TRIGGER pause AFTER DELETE ON revisions EXECUTE FUNCTION pause()`)
	resume := otherSession(t, a.Database, "SELECT pg_advisory_lock(1)")
	var sweeping sync.WaitGroup
	sweeping.Go(func() { b.Post("/v1/cache/sweep", "").Want(200) })
	awaitSession(t, a.Database, "wait_event = 'advisory'")
	a.Do("DELETE", path+"?purge=true", "").Want(200)
	resume()
	sweeping.Wait()
	a.Get(path+"?etag=1").WantError(404, tidemark.ErrNotCached)
}
