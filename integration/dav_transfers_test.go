package integration_test

import (
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestGatewayKeepsMetadataAheadOfTransfers(t *testing.T) {
	t.Parallel()
	for method, body := range map[string]string{"GET": "", "PUT": noise(4 << 20)} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			o := newScripted(t, "/0", "/1", "/d/known")
			fresh, n := o.nodes(func(s *settings.Node) { s.OriginMaxRequests = 2 })
			untilHit(t, fresh, "/dav/d/known")
			slow := newGate(t)
			var transfers []func() testnode.Reply
			for _, file := range []string{"/0", "/1"} {
				o.on(method+" "+file, slow.between("begun", " and ended", "ETag", `"1"`))
				transfers = append(transfers, meanwhile(t, func() testnode.Reply { return n.Do(method, "/dav"+file, body) }))
			}
			slow.await(2)
			readDAV(n, "/dav/d/").Want(207)
			wantSource(t, n.Get("/dav/d/known").WantValue("old"), "fwd=stale; fwd-status=304")
			n.Do("MKCOL", "/dav/new", "").Want(201)
			n.Do("PUT", "/dav/new/small", "x").Want(201)
			slow.open()
			for _, transfer := range transfers {
				transfer().WantValue("begun and ended")
			}
		})
	}
}

func TestGatewayForwardsColdRangesUntilTheyAddUpToTheFile(t *testing.T) {
	t.Parallel()
	o, content := newScripted(t), noise(2<<20)
	o.put("/f", content)
	n := o.node("")
	readOnly := o.node(n.Database, func(s *settings.Node) { s.ReadOnly = true })
	wholeFetches := func() (fetches int) {
		for _, r := range o.requests("GET") {
			if r.Header.Get("Range") == "" {
				fetches++
			}
		}
		return fetches
	}
	tail := n.Get("/dav/f", "Range", "bytes=-1000").Want(206)
	equal(t, "the tail is right", tail.Body == content[len(content)-1000:], true)
	wantHeaders(t, "the tail", tail.Header, "Content-Range", fmt.Sprintf("bytes %d-%d/%d", len(content)-1000, len(content)-1, len(content)))
	n.Get("/dav/f", "Range", "bytes=9999999-").Want(416)
	half := func(n *testnode.Node) testnode.Reply {
		reply := n.Get("/dav/f", "Range", "bytes=5-1048580").Want(206)
		equal(t, "the range is right", reply.Body == content[5:1048581], true)
		return reply
	}
	for range 4 {
		half(readOnly)
	}
	half(n)
	equal(t, "fetches of the whole file", wholeFetches(), 0)

	testnode.Eventually(t, "ranges are hits", func() bool { return isHit(half(n)) })
	wantSource(t, half(readOnly), "hit")
	n.Get("/dav/f").WantValue(content)
	equal(t, "fetches of the whole file in the end", wholeFetches(), 1)
}

func TestGatewayStreamsABodyAsItArrives(t *testing.T) {
	t.Parallel()
	for name, headers := range map[string][]string{
		"with a length": {"ETag", `"1"`, "Content-Length", "15"},
		"chunked":       {"ETag", `"1"`},
		"uncacheable":   {"Cache-Control", "no-store"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newScripted(t, "/f")
			n, slow := o.node(""), newGate(t)
			o.on("GET", slow.between("begun", " and ended", headers...))
			response, err := n.HTTP.Get(n.URL + "/dav/f")
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			first, _ := io.ReadAll(io.LimitReader(response.Body, 5))
			equal(t, "while the origin is held", string(first), "begun")
			slow.open()
			rest, err := io.ReadAll(response.Body)
			equal(t, "afterwards", fmt.Sprint(string(rest), err), " and ended<nil>")
			if headers[0] == "ETag" {
				untilHit(t, n, "/dav/f").WantValue("begun and ended")
			}
		})
	}
}

func TestGatewayNeverTakesACutStreamForAWholeBody(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n, slow := o.node(""), newGate(t)
	o.on("GET", func(w http.ResponseWriter, r *http.Request) {
		slow.between("begun", "", "ETag", `"1"`)(w, r)
		panic(http.ErrAbortHandler)
	})
	response, err := n.HTTP.Get(n.URL + "/dav/f")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	o.on("GET", serving("begun and ended", "ETag", `"1"`))
	slow.open()
	_, err = io.ReadAll(response.Body)
	equal(t, "how the stream ends", err, io.ErrUnexpectedEOF)
	n.Get("/dav/f").WantValue("begun and ended")
}

func TestGatewayDeliversABodyTooLargeToCache(t *testing.T) {
	t.Parallel()
	o, content := newScripted(t), noise(3<<20)
	n := o.node("", func(s *settings.Node) { s.MaxValueSize = 1 << 20 })
	o.put("/announced", content)
	o.put("/chunked", content)
	o.on("GET /chunked", answering(200, content, "ETag", `"1"`))
	for _, path := range []string{"/dav/announced", "/dav/chunked", "/dav/chunked"} {
		equal(t, path+" is a hit", isHit(n.Get(path).WantValue(content)), false)
	}
}
