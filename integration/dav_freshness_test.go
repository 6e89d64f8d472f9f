package integration_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestGatewayCachesABodyUnderAnyValidatorAndRevalidatesItWithAGet(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	fresh, expired := o.nodes()
	for _, c := range []struct{ file, validator, old, changed, condition string }{
		{"/strong", "ETag", `"1"`, `"2"`, "If-None-Match"},
		{"/weak", "ETag", `W/"1"`, `W/"2"`, "If-None-Match"},
		{"/nginx", "ETag", `"43b940e5-3"`, `"43b940e6-3"`, "If-None-Match"},
		{"/dated", "Last-Modified", longAgo, "Tue, 03 Jan 2006 15:04:05 GMT", "If-Modified-Since"},
	} {
		version := func(content, validator string) http.HandlerFunc {
			if c.validator == "ETag" {
				return serving(content, "ETag", validator, "Last-Modified", longAgo)
			}
			return serving(content, "Last-Modified", validator)
		}
		o.on("PROPFIND "+c.file, multistatusOf(memberAt("/share"+c.file, "")))
		o.on("GET "+c.file, version("old", c.old))
		wantSource(t, fresh.Get("/dav"+c.file).WantValue("old"), "fwd=miss")
		wantSource(t, untilHit(t, fresh, "/dav"+c.file).WantValue("old"), "hit")
		fresh.Get("/dav"+c.file, c.condition, c.old).Want(304)

		wantSource(t, expired.Get("/dav"+c.file).WantValue("old"), "fwd=stale; fwd-status=304")
		wantHeaders(t, c.file, o.last("GET "+c.file).Header, c.condition, c.old)
		o.on("GET "+c.file, version("new", c.changed))
		wantSource(t, expired.Get("/dav"+c.file).WantValue("new"), "fwd=stale")
	}
	equal(t, "PROPFINDs", o.asked("PROPFIND"), 0)
}

func TestGatewayTrustsNoCoarseValidatorOfAFileModifiedAsItWasFetched(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/weak", "/nginx", "/dated")
	fresh, expired := o.nodes()
	// The origin's clock stands still, so both versions are of the second in which they are fetched.
	now := time.Now().UTC()
	date := now.Format(http.TimeFormat)
	for file, etag := range map[string][]string{"/weak": {"ETag", `W/"1"`}, "/nginx": {"ETag", fmt.Sprintf(`"%x-3"`, now.Unix())}, "/dated": nil} {
		headers := append(etag, "Last-Modified", date, "Date", date)
		o.on("GET "+file, serving("old", headers...))
		untilHit(t, fresh, "/dav"+file)
		o.on("GET "+file, serving("new", headers...))
		expired.Get("/dav" + file).WantValue("new")
	}
}

func TestGatewayDropsABodyThatTheOriginNoLongerGives(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/403", "/404")
	fresh, expired := o.nodes()
	for _, status := range []int{403, 404} {
		file := fmt.Sprint("/", status)
		untilHit(t, fresh, "/dav"+file)
		o.on("GET "+file, answering(status, "no more"))
		equal(t, "the refusal", expired.Get("/dav"+file).Want(status).Body, "no more")
		o.on("GET "+file, answering(503, "down"))
		if reply := expired.Get("/dav" + file); reply.Status != 503 && reply.Status != status {
			t.Errorf("in an outage after a %d: got %d %q", status, reply.Status, reply.Body)
		}
	}
}

func TestGatewayStoresNothingThatItMayNot(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/private", "/no-store", "/both", "/vary", "/asked", "/bare", "/d/")
	n := o.node("")
	for file, c := range map[string]struct{ request, reply []string }{
		"/private":  {reply: []string{"Cache-Control", "private"}},
		"/no-store": {reply: []string{"Cache-Control", "max-age=60", "Cache-Control", "No-Store"}},
		"/both":     {reply: []string{"Cache-Control", "private, no-store"}},
		"/vary":     {reply: []string{"Vary", "*"}},
		"/asked":    {request: []string{"Cache-Control", "no-store"}},
	} {
		o.put(file, "UNSTORED")
		o.on("GET "+file, func(w http.ResponseWriter, r *http.Request) {
			setHeaders(w, c.reply)
			o.files.ServeHTTP(w, r)
		})
		for range 3 {
			n.Get("/dav"+file, c.request...).WantValue("UNSTORED")
		}
		equal(t, "fetches of "+file, o.asked("GET "+file), 3)
	}
	o.on("GET /bare", serving("UNSTORED"))
	o.on("PROPFIND /d", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		multistatusOf(memberAt("/share/d/", "<D:displayname>UNSTORED</D:displayname>"))(w, r)
	})
	for range 3 {
		n.Get("/dav/bare").WantValue("UNSTORED")
		readDAV(n, "/dav/d/").Want(207)
	}
	equal(t, "fetches with no validator, and of the listing", []int{o.asked("GET /bare"), o.asked("PROPFIND /d")}, []int{3, 3})
	n.Stop()
	equal(t, "something is stored", databaseHolds(t, n.Database, "UNSTORED"), false)
}

func TestGatewayLetsTheOriginShortenTheTTLButNotLengthenIt(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/long", "/aged")
	fresh, expired := o.nodes()
	for i, headers := range [][]string{
		{"Cache-Control", "max-age=0"}, {"Cache-Control", "max-age=600, s-maxage=0"}, {"Cache-Control", "no-cache"},
		{"Expires", longAgo}, {"Expires", "0"}, {"Cache-Control", "max-age=60", "Age", "61"},
	} {
		file := fmt.Sprint("/", i)
		o.put(file, "old")
		o.on("GET "+file, func(w http.ResponseWriter, r *http.Request) {
			setHeaders(w, headers)
			o.files.ServeHTTP(w, r)
		})
		for range 3 {
			fresh.Get("/dav" + file).WantValue("old")
		}
		equal(t, fmt.Sprint("requests with ", headers), o.asked("GET "+file), 3)
	}

	o.on("GET /long", serving("old", "Cache-Control", "max-age=86400"))
	untilHit(t, fresh, "/dav/long")
	o.on("GET /long", serving("new", "Cache-Control", "max-age=86400"))
	wantSource(t, expired.Get("/dav/long").WantValue("new"), "fwd=stale")

	o.on("GET /aged", serving("old", "Cache-Control", "max-age=3000", "Age", "1000"))
	wantMatch(t, "Age counts the origin's", untilHit(t, fresh, "/dav/aged").Header.Get("Age"), `^10\d\d$`)
}

func TestGatewayObeysARequestsCacheControl(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f", "/cold")
	n := o.node("")
	for i, directive := range []string{"no-cache", "max-age=0"} {
		untilHit(t, n, "/dav/")
		news := fmt.Sprint("new", i)
		o.put("/"+news, "")
		listing := readDAV(n, "/dav/", "Cache-Control", directive)
		wantSource(t, listing, "fwd=request")
		wantMatch(t, "the listing", hrefsIn(listing.Body), news)
		untilHit(t, n, "/dav/f")
		o.put("/f", "newer")
		wantSource(t, n.Get("/dav/f", "Cache-Control", directive).WantValue("newer"), "fwd=request")
	}
	untilHit(t, n, "/dav/f")
	wantSource(t, n.Get("/dav/f", "Cache-Control", "max-age=600").Want(200), "hit")
	wantSource(t, n.Get("/dav/f", "Cache-Control", "only-if-cached").Want(200), "hit")
	n.Get("/dav/cold", "Cache-Control", "only-if-cached").Want(504)
	equal(t, "requests for what is only wanted if cached", o.asked("/cold"), 0)
}

func TestGatewayObeysVary(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n := o.node("")
	o.on("GET /f", func(w http.ResponseWriter, r *http.Request) {
		language := r.Header.Get("Accept-Language")
		serving("in "+language, "ETag", `"`+language+`."`, "Vary", "Accept-Language")(w, r)
	})
	untilHit(t, n, "/dav/f", "Accept-Language", "en").WantValue("in en")
	wantSource(t, n.Get("/dav/f", "Accept-Language", "de").WantValue("in de"), "fwd=vary-miss")
	n.Get("/dav/f").WantValue("in ")
	n.Get("/dav/f", "Accept-Language", "en").WantValue("in en")
}

func TestGatewayRevalidatesABodyThatAListingShowsToHaveChanged(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/changed", "/same")
	fresh, expired := o.nodes()
	for _, path := range []string{"/dav/", "/dav/changed", "/dav/same"} {
		untilHit(t, fresh, path)
	}
	o.put("/changed", "newer")
	wantSource(t, readDAV(expired, "/dav/").Want(207), "fwd=stale")
	testnode.Eventually(t, "the new length is cached", func() bool { return strings.Contains(readDAV(fresh, "/dav/").Body, ">5<") })
	fresh.Get("/dav/changed").WantValue("newer")
	wantSource(t, fresh.Get("/dav/same").WantValue("old"), "hit")
}

func TestGatewayListingGoesWhenSomethingInItIsInvalidated(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/full/f", "/empty/")
	a := o.node("")
	b := o.node(a.Database)
	for folder, prefix := range map[string]string{"/full/": "/full/new", "/empty/": "/empty/"} {
		untilHit(t, b, "/dav"+folder)
		o.put(folder+"new", "")
		a.Post("/v1/cache/invalidate", `{"prefix":"`+prefix+`"}`).Want(200)
		wantMatch(t, "the listing", hrefsIn(readDAV(b, "/dav"+folder).Body), folder+"new")
	}
}

func TestGatewayCachesASlowListingWhileItsFilesAreFetched(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/d/a", "/d/b")
	n, slow := o.node(""), newGate(t)
	o.on("PROPFIND /d", slow.before(o.files))
	listing := meanwhile(t, func() testnode.Reply { return readDAV(n, "/dav/d/") })
	slow.await(1)
	untilHit(t, n, "/dav/d/a")
	n.Do("PROPFIND", "/dav/d/b", "", "Depth", "0").Want(207)
	o.on("PROPFIND /d", answering(500, "the first listing was not kept"))
	slow.open()
	listing().Want(207)
	testnode.Eventually(t, "that listing is a hit", func() bool { return isHit(readDAV(n, "/dav/d/")) })
}

func TestGatewayWritesNearlyNothingToRefreshWhatIsUnchanged(t *testing.T) {
	t.Parallel()
	members := []string{memberAt("/share/d/", "")}
	for i := range 3000 {
		members = append(members, memberAt(fmt.Sprint("/share/d/", i), fmt.Sprintf(`<D:getetag>"%x"</D:getetag><D:getlastmodified>%s</D:getlastmodified>`, i*7919, longAgo)))
	}
	for name, path := range map[string]string{"a listing": "/dav/d/", "a body whose two etags differ": "/dav/f"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newScripted(t, "/f")
			o.on("PROPFIND /d", multistatusOf(members...))
			o.on("GET /f", serving(noise(1<<20), "ETag", `"not the one in PROPFIND"`))
			fresh, expired := o.nodes()
			stored := func() int {
				return pgtest.Value[int](t, fresh.Database, `SELECT (SELECT coalesce(sum(length(r::text)), 0) FROM revisions r) + (SELECT coalesce(sum(length(c::text)), 0) FROM blob_chunks c)`)
			}
			untilHit(t, fresh, path)
			first := stored()
			for range 3 {
				equal(t, "it is read", readDAV(expired, path).Status/100, 2)
			}
			expired.Stop()
			if written := stored() - first; written > first/20 {
				t.Errorf("three refreshes wrote %d bytes, and the first fill %d", written, first)
			}
		})
	}
}
