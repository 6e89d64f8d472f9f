package integration_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestEveryRevisionStaysReadable(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Get("/v1/objects/k").WantError(404, tidemark.ErrNotFound)
	first := n.Do("PUT", "/v1/objects/k?user=ada&description=why", "one", "Content-Type", "text/html").Want(201).TID()
	second := n.Do("PUT", "/v1/objects/k", "").Want(200).TID()
	gone := n.Do("DELETE", "/v1/objects/k", "").TID()

	old := n.Get("/v1/objects/k?before=" + second.String()).WantValue("one")
	equal(t, "tid, next tid and as_of", []tidemark.TID{old.HeaderTID("ETag"), old.HeaderTID(wire.HeaderNextTID), old.HeaderTID(wire.HeaderAsOf)},
		[]tidemark.TID{first, second, gone})
	equal(t, "type", old.Header.Get("Content-Type"), "text/html")
	equal(t, "sandboxed", strings.HasPrefix(old.Header.Get("Content-Security-Policy"), "sandbox"), true)
	n.Get("/v1/objects/k?before=" + second.Time().Format(time.RFC3339Nano)).WantValue("one")
	n.Get("/v1/objects/k?tid=" + second.String()).WantValue("")
	n.Get("/v1/objects/k?tid="+(first-1).String()).WantError(404, tidemark.ErrNotFound)
	n.Get("/v1/objects/k?tid="+first.String(), "If-None-Match", `"`+first.String()+`"`).Want(304)
	equal(t, "length", n.Do("HEAD", "/v1/objects/k?tid="+first.String(), "").Want(200).Header.Get("Content-Length"), "3")
	equal(t, "end of the absence", n.Get("/v1/objects/k?before=2020-01-01").Want(404).HeaderTID(wire.HeaderNextTID), first)
	deleted := n.Get("/v1/objects/k")
	deleted.WantError(404, tidemark.ErrDeleted)
	equal(t, "tid of the deletion", deleted.HeaderTID(wire.HeaderTID), gone)
	n.Do("DELETE", "/v1/objects/k", "").WantError(404, tidemark.ErrDeleted)

	page := testnode.Decode[wire.History](n.Get("/v1/history/k?limit=2"))
	rest := testnode.Decode[wire.History](n.Get("/v1/history/k?cursor=" + page.NextCursor))
	var history []string
	for _, r := range append(page.Revisions, rest.Revisions...) {
		history = append(history, fmt.Sprint(r.TID, r.NextTID, r.Deleted, r.Size, r.User+r.Description))
	}
	equal(t, "history", history, []string{fmt.Sprint(gone, 0, true, 0), fmt.Sprint(second, gone, false, 0), fmt.Sprint(first, second, false, 3, "adawhy")})
}

func TestConditionalWrites(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Do("PUT", "/v1/objects/k", "x", "If-Match", "*").WantError(412, tidemark.ErrPreconditionFailed)
	tid := n.Do("PUT", "/v1/objects/k", "one", "If-None-Match", "*").Want(201).TID()
	for _, condition := range [][]string{{"If-None-Match", "*"}, {"If-Match", `"1"`}, {"If-Match", `"1", "2"`}} {
		for _, method := range []string{"PUT", "DELETE"} {
			equal(t, "current_tid", n.Do(method, "/v1/objects/k", "", condition...).WantError(412, tidemark.ErrPreconditionFailed).CurrentTID, &tid)
		}
	}
	n.Get("/v1/objects/k").WantValue("one")
	tid = n.Do("PUT", "/v1/objects/k", "two", "If-Match", `"1", "`+tid.String()+`"`).Want(200).TID()
	tid = n.Do("DELETE", "/v1/objects/k", "", "If-Match", tid.String()).TID()
	n.Do("PUT", "/v1/objects/k", "x", "If-Match", tid.String()).WantError(412, tidemark.ErrPreconditionFailed)
}

func listKeys(c testnode.Client, query string, between func()) (keys []string) {
	for cursor := ""; ; between() {
		page := testnode.Decode[wire.Listing](c.Get("/v1/objects?limit=2&" + query + cursor))
		for _, r := range page.Objects {
			keys = append(keys, string(r.Key))
		}
		if cursor = "&cursor=" + page.NextCursor; page.NextCursor == "" {
			return keys
		}
	}
}

func TestKeysAreDecodedOnceAndListedInByteOrderWhateverTheCollation(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t, pgtest.HumanOrder(t))
	equal(t, "the database sorts as people do", pgtest.Value[bool](t, database, `SELECT 'a' < 'B'`), true)
	n := testnode.Start(t, database)
	keys := []string{"a/b", "a%2Fb", "100%", "It's great", "http://host/a", "a//b", "dir/", "a_b", "a-b", "a/B", "A/b", "a/é", "a/e\u0301", "a/\U0010FFFF", "a0", "?#+", `";DROP TABLE revisions;--\`}
	for _, key := range keys {
		n.Put(key, key)
	}
	for _, key := range keys {
		n.Get(testnode.Object(key)).WantValue(key)
	}
	for _, plain := range []string{"a/b", "a//b", "dir/", "http://host/a"} {
		n.Get("/v1/objects/" + plain).WantValue(plain)
	}
	slices.Sort(keys)
	equal(t, "under a/", listKeys(n.Client, "prefix=a/", func() {}), slices.DeleteFunc(slices.Clone(keys), func(k string) bool { return !strings.HasPrefix(k, "a/") }))
	equal(t, "_ is no wildcard", listKeys(n.Client, "prefix=a_", func() {}), []string{"a_b"})
	equal(t, "one snapshot", listKeys(n.Client, "", func() {
		n.Put("zzz", "late")
		n.Do("DELETE", "/v1/objects/dir/", "")
	}), keys)
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	return string(data)
}

func TestLargeValuesStreamWithRanges(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for _, size := range []int{100, 64 << 10, 64<<10 + 1, 512 << 10, 1<<20 + 7} {
		value := noise(size)
		n.Put("k", value)
		n.Get("/v1/objects/k").WantValue(value)
		part := n.Get("/v1/objects/k", "Range", fmt.Sprintf("bytes=%d-%d", size/5, size-9)).Want(206)
		equal(t, "the range is right", part.Body == value[size/5:size-8], true)
		n.Get("/v1/objects/k", "Range", fmt.Sprintf("bytes=%d-", size)).WantError(416, tidemark.ErrRangeNotSatisfiable)
		loaded := testnode.Decode[wire.Loaded](n.Post("/v1/load", `{"keys":["k","none"]}`))
		equal(t, "the batch is right", string(loaded.Objects[0].Value) == value && loaded.Objects[1].Code == tidemark.ErrNotFound, true)
	}
	equal(t, "omitted", testnode.Decode[wire.Loaded](n.Post("/v1/load", `{"keys":["k"],"max_size":9}`)).Objects[0].Omitted, true)
}

// beginUpload sends the head of a PUT and part of its body.
func beginUpload(t *testing.T, n *testnode.Node, announced, sent int) *net.TCPConn {
	conn, err := net.Dial("tcp", strings.TrimPrefix(n.URL, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_, _ = fmt.Fprintf(conn, "PUT /v1/objects/k HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", announced, noise(sent))
	return conn.(*net.TCPConn)
}

func TestUploadCutShortOrStalledChangesNothing(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.StallTimeout, s.MaintenanceInterval = time.Second, 50*time.Millisecond })
	tid := n.Put("k", "old")
	for cause, sent := range map[string]int{"cut short after 10 ": 10, "cut short after 614400 ": 600 << 10, "--stall-timeout": 10} {
		conn := beginUpload(t, n, 2*sent, sent)
		if cause != "--stall-timeout" {
			_ = conn.CloseWrite()
		}
		if reply, _ := io.ReadAll(conn); !strings.Contains(string(reply), cause) && !strings.Contains(string(reply), "abandoned") {
			t.Errorf("want %q in %s", cause, reply)
		}
	}
	equal(t, "as_of", n.Get("/v1/objects/k").WantValue("old").HeaderTID(wire.HeaderAsOf), tid)
	testnode.Eventually(t, "the parts are collected", func() bool { return pgtest.Value[int](t, n.Database, `SELECT count(*) FROM blobs`) == 0 })
}

func TestRelaxedReadSeesWhatItsOwnNodeHasAnswered(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	const relaxed = "/v1/objects/k?consistency=relaxed"
	for i := range 100 {
		value := fmt.Sprint(i)
		switch b.Put("other", value); i % 3 {
		case 0:
			a.Put("k", value)
		case 1:
			b.Do("PUT", "/v1/objects/k", value, wire.HeaderIdempotencyKey, value).Want(200)
			a.Do("PUT", "/v1/objects/k", value, wire.HeaderIdempotencyKey, value).Want(200)
		case 2:
			b.Put("k", value)
			a.Do("PUT", "/v1/objects/k", "refused", "If-None-Match", "*").Want(412)
		}
		a.Get(relaxed).WantValue(value)
	}
	packed := packAll(a.Client)
	equal(t, "pack_tid", testnode.Decode[tidemark.Status](a.Get("/v1/status?consistency=relaxed")).PackTID, packed.PackTID)
}
