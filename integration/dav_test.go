package integration_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestLitmusPassesThroughTheGateway(t *testing.T) {
	t.Parallel()
	url, _ := apache(t)
	litmus := exec.Command(testnode.Require(t, "litmus"), "--keep-going", testnode.New(t, origin(url)).URL+"/dav/")
	litmus.Dir = t.TempDir()
	out, _ := litmus.CombinedOutput()
	if passed := regexp.MustCompile(`of (\d+) tests run: (\d+) passed`).FindAllStringSubmatch(string(out), -1); fmt.Sprint(sum(passed, 1), sum(passed, 2)) != "104 104" {
		t.Errorf("%q", regexp.MustCompile(`(FAIL|WARNING|<- summary).*`).FindAllString(string(out), -1))
	}
}

func sum(matches [][]string, group int) (total int) {
	for _, match := range matches {
		n, _ := strconv.Atoi(match[group])
		total += n
	}
	return total
}

func TestRcloneFindsNoDifferenceAfterCopiesMovesAndDeletes(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB) (string, string){"apache": apache, "rclone": rcloneOrigin} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, _ := start(t)
			a, b := twoNodes(t, origin(url))
			remote := func(url, path string) string { return ":webdav,url='" + url + "':" + path }
			rclone := func(args ...string) {
				t.Helper()
				if out, err := exec.Command(testnode.Require(t, "rclone"), append(args, "--config", "", "--retries=1")...).CombinedOutput(); err != nil {
					t.Fatalf("%v: %v\n%s", args, err, out)
				}
			}
			local := t.TempDir()
			for i, file := range []string{"a#b", "100%", "a%20b", "x+y z", "e\u0301", "é", "<&>'", "sub dir/q?;", "sub dir/deep/large"} {
				_ = os.MkdirAll(filepath.Dir(filepath.Join(local, file)), 0o755)
				equal(t, "write", os.WriteFile(filepath.Join(local, strings.Replace(file, "é", "ü", 1)), []byte(noise(1+i*i*i*3000)), 0o644), nil)
			}
			writer := a.URL + "/dav/"
			for _, step := range [][]string{
				{"copy", local, remote(writer, "tree")}, {"moveto", remote(writer, "tree/sub dir"), remote(writer, "tree/moved #")},
				{"moveto", remote(writer, "tree/100%"), remote(writer, "tree/a#b")}, {"purge", remote(writer, "tree/moved #/deep")},
			} {
				rclone(step...)
				rclone("check", "--download", remote(b.URL+"/dav/", ""), remote(url, ""))
				if step[0] == "copy" {
					rclone("check", "--download", local, remote(url, "tree"))
				}
			}
		})
	}
}

func TestConditionalWriteWorksWithAnEtagThatWasWeakAtFirst(t *testing.T) {
	t.Parallel()
	url, _ := apache(t)
	n, etag := testnode.New(t, origin(url), func(s *settings.Node) { s.OriginTTL = time.Hour }), ""
	n.Do("PUT", "/dav/f", "old").Want(201)
	testnode.Eventually(t, "the etag is strong", func() bool {
		etag = testnode.Decode[wire.Resource](n.Get("/v1/resources/f")).Properties["{DAV:}getetag"]
		return strings.HasPrefix(etag, `"`)
	})
	n.Do("PUT", "/dav/f", "new", "If-Match", etag).Want(204)
	n.Do("PUT", "/dav/f", "lost", "If-Match", etag).Want(412)
	n.Get("/dav/f").WantValue("new")
}

func TestOriginThatRedirectsToAFinalSlashHasOneEntry(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	q.Do("MKCOL", "/abc", "").Want(201)
	q.quirk.Store(new(func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
		if r.URL.Path == "/abc" {
			usual = http.RedirectHandler("/abc/", http.StatusMovedPermanently)
		}
		usual.ServeHTTP(w, r)
	}))
	n := testnode.New(t, origin(q.URL))
	n.Do("PROPFIND", "/dav/abc", "", "Depth", "1").Want(207)
	equal(t, "a hit", isHit(n.Do("PROPFIND", "/dav/abc/", "", "Depth", "1").Want(207)), true)
	n.Do("DELETE", "/dav/abc", "").Want(204)
	n.Do("PROPFIND", "/dav/abc/", "", "Depth", "0").Want(404)
}

func isHit(r testnode.Reply) bool { return strings.Contains(r.Header.Get("Cache-Status"), "hit") }

func TestColdReadersShareAFetchAndWritesReachEveryNode(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	a, b := twoNodes(t, origin(q.URL))
	large := noise(3 << 20)
	q.Do("PUT", "/f", large).Want(201)
	q.edit("GET", func(*httptest.ResponseRecorder) {})
	var readers sync.WaitGroup
	for range 50 {
		readers.Go(func() {
			equal(t, "a range that the origin ignores", a.Get("/dav/f", "Range", "bytes=5-9").Want(206).Body, large[5:10])
		})
	}
	readers.Wait()
	testnode.Eventually(t, "it is cached", func() bool { return b.Get("/v1/cache/bodies/%2Ff").Status == 200 })
	hit := b.Get("/dav/f").WantValue(large)
	equal(t, "a hit, and fetches", fmt.Sprint(isHit(hit), q.gets.Load()), "true 1")
	b.Get("/dav/f", "If-None-Match", hit.Header.Get("ETag")).Want(304)

	b.Get("/dav/g").Want(404)
	equal(t, "the 404 is cached", isHit(b.Get("/dav/g").Want(404)), true)
	stream := b.Subscribe("space=bodies")
	a.Do("MOVE", "/dav/f", "", "Destination", "https://public.example/dav/g").Want(201)
	equal(t, "subscribers hear", len(stream.Sync()) > 0, true)
	b.Get("/dav/f").Want(404)
	b.Get("/dav/g").WantValue(large)
	b.Get("/dav/a/%2E%2E/g").WantError(400, tidemark.ErrInvalidKey)

	out, err := command(t, "warm", "--server", "127.0.0.1:"+pgtest.FreePort(t), "--server", a.URL).Output()
	equal(t, "warm", fmt.Sprint(string(out), err), "warmed 2 resources\n<nil>")
	equal(t, "warmed", isHit(b.Do("PROPFIND", "/dav/", "", "Depth", "1").Want(207)), true)
}

func TestFillRacingAWriteLeavesNothingOld(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"GET", "PROPFIND"} {
		q := newQuirky(t)
		a, b := twoNodes(t, origin(q.URL))
		q.Do("PUT", "/f", "old").Want(201)
		q.edit(method, func(*httptest.ResponseRecorder) {
			q.quirk.Store(nil)
			b.Do("PUT", "/dav/f", "newer").Want(201)
			a.Get("/dav/f").WantValue("newer")
		})
		a.Do(method, "/dav/f", "", "Depth", "0")
		b.Get("/dav/f").WantValue("newer")
		equal(t, "the length", strings.Contains(b.Do("PROPFIND", "/dav/f", "", "Depth", "0").Body, ">5<"), true)
	}
}

func TestOriginQuirksNeverGiveAWrongAnswer(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	n := testnode.New(t, origin(q.URL), func(s *settings.Node) { s.OriginTTL = time.Millisecond })
	q.Do("PUT", "/f", "one").Want(201)
	cut := func(r *httptest.ResponseRecorder) { r.Body.Truncate(r.Body.Len() - 2) }
	q.edit("PROPFIND", cut)
	n.Do("PROPFIND", "/dav/", "", "Depth", "1").WantError(502, tidemark.ErrBadOrigin, "truncated")
	q.edit("GET", cut)
	n.Get("/dav/f").WantError(502, tidemark.ErrBadOrigin, "cut short")
	n.Get("/v1/cache/bodies/%2Ff").Want(404)

	replace := func(pattern, with string) func(*httptest.ResponseRecorder) {
		return func(r *httptest.ResponseRecorder) {
			r.Body = bytes.NewBufferString(regexp.MustCompile(pattern).ReplaceAllString(r.Body.String(), with))
		}
	}
	q.edit("PROPFIND", replace("<D:href>", "<D:href>"+q.URL))
	equal(t, "absolute hrefs", strings.Contains(n.Do("PROPFIND", "/dav/", "", "Depth", "1").Want(207).Body, "<D:href>/dav/f<"), true)
	for i, etag := range []string{`W/"same"`, `$1`, `"$1-gzip"`} {
		q.edit("PROPFIND", replace(`<D:getetag>"(\w+)"`, "<D:getetag>"+etag))
		for _, value := range []string{"a", "bb"} {
			q.Do("PUT", "/f", fmt.Sprint(value, i)).Want(201)
			testnode.Eventually(t, "the TTL passes", func() bool { return n.Get("/dav/f").Want(200).Body == fmt.Sprint(value, i) })
		}
	}

	q.quirk.Store(nil)
	q.Do("PUT", "/f", "last").Want(201)
	testnode.Eventually(t, "it is cached", func() bool { return n.Get("/dav/f").Body == "last" })
	stale := func() bool {
		return strings.Contains(n.Get("/dav/f").WantValue("last").Header.Get("Cache-Status"), "stale")
	}
	q.edit("PROPFIND", func(r *httptest.ResponseRecorder) { r.Code = http.StatusServiceUnavailable })
	testnode.Eventually(t, "stale is served for a 503", stale)
	q.server.Close()
	n = testnode.Start(t, n.Database, origin(q.URL), func(s *settings.Node) { s.OriginTTL = 0 })
	equal(t, "stale is served for a refused connection", stale(), true)
	n.Get("/dav/other").WantError(502, tidemark.ErrBadOrigin)
}

func TestWriteWhoseReplyIsLostStillInvalidates(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	n := testnode.New(t, origin(q.URL))
	q.Do("PUT", "/f", "old").Want(201)
	n.Get("/dav/f").WantValue("old")
	q.edit("PUT", func(*httptest.ResponseRecorder) { panic(http.ErrAbortHandler) })
	n.Do("PUT", "/dav/f", "new").WantError(502, tidemark.ErrBadOrigin)
	n.Get("/dav/f").WantValue("new")
}

func TestWriteWhoseNodeDiesIsSeenOnceTheTTLHasPassed(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	n := testnode.New(t, origin(q.URL), func(s *settings.Node) { s.OriginTTL = 500 * time.Millisecond })
	dying := startProcess(t, "--database-url", n.Database, "--origin", q.URL)
	q.Do("PUT", "/f", "old").Want(201)
	n.Get("/dav/f").WantValue("old")
	expiry := time.Now().Add(500 * time.Millisecond)
	q.edit("PUT", func(*httptest.ResponseRecorder) { _ = dying.cmd.Process.Kill() })
	dying.Do("PUT", "/dav/f", "new").Want(0)
	testnode.Eventually(t, "the TTL has passed", func() bool { return time.Now().After(expiry) })
	n.Get("/dav/f").WantValue("new")
}

func TestOriginGetsOnlyItsOwnCredentialsAndPrefixesBindTheGateway(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	q.Do("MKCOL", "/mine", "").Want(201)
	q.quirk.Store(new(func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
		user, password, _ := r.BasicAuth()
		equal(t, "credentials and cookies", user+":"+password+r.Header.Get("Cookie"), "node:hunter2")
		usual.ServeHTTP(w, r)
	}))
	n := testnode.New(t, withTokens, origin(strings.Replace(q.URL, "//", "//node:hunter2@", 1)))
	equal(t, "challenge", n.Get("/dav/mine/f").Want(401).Header.Get("WWW-Authenticate"), `Basic realm="tidemark"`)
	mine := n.As(token(t, n, "create", "--role", "write", "--prefix", "/mine/"))
	mine.Do("PUT", "/dav/mine/f", "x", "Cookie", "a=b").Want(201)
	mine.Do("PROPFIND", "/dav/mine", "", "Depth", "1").Want(207)
	mine.Do("PROPFIND", "/dav/", "", "Depth", "1").Want(403)
	mine.Get("/v1/resources/other").Want(403)
	mine.Do("COPY", "/dav/mine/f", "", "Destination", "/dav/other").Want(403)
	mine.Do("PUT", "/dav/mine/f", "x", "If", `</dav/other> (["x"])`).Want(403)
	equal(t, "the password is logged", strings.Contains(n.Log(), "hunter2"), false)
}

func TestOriginGetsNoMoreRequestsAtATimeThanAllowed(t *testing.T) {
	t.Parallel()
	q := newQuirky(t)
	n := testnode.New(t, origin(q.URL), func(s *settings.Node) { s.OriginMaxRequests, s.OriginTimeout = 1, time.Second })
	// A reply that trickles keeps its place for longer than another request waits for one.
	arrived, refused := make(chan struct{}), make(chan struct{})
	q.quirk.Store(new(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		q.quirk.Store(nil)
		close(arrived)
		w.WriteHeader(http.StatusMultiStatus)
		for {
			_, _ = io.WriteString(w, " ")
			_ = http.NewResponseController(w).Flush()
			select {
			case <-refused:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}))
	var slow sync.WaitGroup
	slow.Go(func() { n.Get("/dav/slow") })
	<-arrived
	n.Get("/dav/other").WantError(http.StatusServiceUnavailable, tidemark.ErrOverloaded, "--origin-max-requests")
	close(refused)
	slow.Wait()
	n.Get("/dav/other").Want(http.StatusNotFound)
}
