package release_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// side is one version's access to a store. Its clients are an admin's.
type side struct {
	binary
	testnode.Client
	impatient testnode.Client
	database  string
}

// A kind of data is written by the release, and returns the check that the new version must pass.
type kind func(t *testing.T, old side) (check func(t *testing.T, upgraded side))

func TestUpgradeKeepsEveryKindOfData(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database := "--database-url=" + pgtest.NewDatabase(t)
	admin := released.run(t, "token", "create", "--role=admin", "--name=operator", database)
	start := func(b binary) (side, func()) {
		main, other := b.serve(t, database, "--auth=token", patient), b.serve(t, database, "--auth=token", impatient)
		return side{b, main.As(admin), other.As(admin), database}, func() {
			main.end(syscall.SIGTERM)
			other.end(syscall.SIGTERM)
		}
	}
	// The pack comes first, so that it drops nothing of the others.
	kinds := []struct {
		name  string
		write kind
	}{
		{"pack", packedHistory}, {"history", history}, {"blobs", blobs}, {"caches", caches}, {"open votes", openVotes},
		{"ended votes", endedVotes}, {"idempotency keys", idempotencyKeys}, {"tokens", tokens}, {"client cache", clientCache},
	}

	old, stop := start(released)
	var checks []func(*testing.T, side)
	for _, k := range kinds {
		checks = append(checks, k.write(t, old))
	}
	whole := readWholeStore(t, old.Client)
	stop()
	if t.Failed() {
		t.Fatal("the release did not write what the test expects")
	}

	upgraded, _ := start(current)
	for _, a := range whole {
		a.repeat(t, upgraded.Client)
	}
	for i, k := range kinds {
		t.Log("checking:", k.name)
		checks[i](t, upgraded)
	}
}

// readWholeStore reads every listing, log entry and revision that can be reached.
func readWholeStore(t *testing.T, c testnode.Client) (answers []answer) {
	get := func(path string) testnode.Reply {
		answers = append(answers, answer{method: "GET", path: path, reply: c.Get(path)})
		return answers[len(answers)-1].reply
	}
	const spaces = "space=objects&space=bodies&space=properties&space=children"
	get("/v1/status").Want(200)
	get("/v1/objects").Want(200)
	get("/v1/objects?limit=2&cursor=" + testnode.Decode[wire.Listing](get("/v1/objects?limit=2")).NextCursor).Want(200)
	get(fmt.Sprintf("/v1/invalidations?%s&since=%d", spaces, status(c).PackTID)).Want(200)
	for _, cache := range []string{"bodies", "properties", "children"} {
		get("/v1/cache/" + cache + "?include_deleted=true").Want(200)
	}
	log := testnode.Decode[wire.Log](get("/v1/transactions?limit=1000&" + spaces))
	if len(log.Transactions) < 30 || log.NextCursor != "" {
		t.Fatalf("read %d transactions, up to the cursor %q", len(log.Transactions), log.NextCursor)
	}
	for _, entry := range log.Transactions {
		get("/v1/transactions/" + entry.TID.String())
		for _, change := range entry.Changes {
			if key := string(change.Key); change.Space == tidemark.Objects {
				get("/v1/history/" + key)
				for _, query := range []string{"", "?tid=" + entry.TID.String(), "?before=" + entry.TID.String()} {
					get(testnode.Object(key) + query)
				}
			} else {
				get("/v1/cache/" + string(change.Space) + "/" + key)
			}
		}
	}
	return answers
}

func packedHistory(t *testing.T, old side) func(*testing.T, side) {
	dropped := old.Put("packed/k", large(1))
	old.Put("packed/gone", "x")
	old.Do("DELETE", "/v1/objects/packed/gone", "").Want(200)
	old.Put("packed/k", "kept")
	bound := old.Put("packed/later", "x")
	equal(t, "revisions packed", pack(old.Client, bound).Revisions, 3)
	return func(t *testing.T, upgraded side) {
		equal(t, "pack tid", status(upgraded.Client).PackTID, bound)
		upgraded.Get("/v1/objects/packed/k").WantValue("kept")
		upgraded.Get("/v1/objects/packed/k?before="+(dropped+1).String()).WantError(410, tidemark.ErrPacked)
		upgraded.Get("/v1/objects/packed/gone").WantError(404, tidemark.ErrNotFound)
		upgraded.Get("/v1/invalidations?since="+dropped.String()).WantError(410, tidemark.ErrVerifyRequired)
	}
}

func pack(c testnode.Client, before tidemark.TID) tidemark.PackReport {
	return testnode.Decode[tidemark.PackReport](c.Post("/v1/pack", fmt.Sprintf(`{"before":%d}`, before)))
}

func history(_ *testing.T, old side) func(*testing.T, side) {
	first := old.Do("PUT", "/v1/objects/notes/é?user=ada&description=begun", "first", "Content-Type", "text/x-draft").TID()
	annotated := old.Post("/v1/commit", `{"writes":[{"key":"notes/é","json":{"n":2}},{"key":"notes/empty","text":""},
		{"key":"notes/bytes","base64":"AP8K"}],"user":"grace","description":"two\nlines","meta":{"channel":"web"}}`).TID()
	deletion := old.Do("DELETE", "/v1/objects/notes/é?description=done", "").TID()
	store := status(old.Client).StoreID
	return func(t *testing.T, upgraded side) {
		upgraded.Get("/v1/objects/notes/é").WantError(404, tidemark.ErrDeleted)
		upgraded.Get("/v1/objects/notes/é?before=" + annotated.String()).WantValue("first")
		upgraded.Get("/v1/objects/notes/bytes").WantValue("\x00\xff\n")
		equal(t, "annotation", testnode.Decode[wire.LogEntry](upgraded.Get("/v1/transactions/"+annotated.String())).Annotation,
			tidemark.Annotation{User: "grace", Description: "two\nlines", Meta: []byte(`{"channel":"web"}`)})

		undo := upgraded.Post("/v1/transactions/"+deletion.String()+"/undo", "").TID()
		upgraded.Get("/v1/objects/notes/é").WantValue(`{"n":2}`)
		resumed := upgraded.Subscribe(fmt.Sprintf("prefix=notes/&store_id=%s&since=%d", store, first))
		equal(t, "a stream resumed at an old cursor", tids(resumed.Sync()), []tidemark.TID{annotated, deletion, undo})
	}
}

func tids(transactions []tidemark.Transaction) (all []tidemark.TID) {
	for _, t := range transactions {
		all = append(all, t.TID)
	}
	return all
}

func blobs(_ *testing.T, old side) func(*testing.T, side) {
	superseded := old.Put("blobs/put", large(2))
	old.Post("/v1/commit", `{"writes":[{"key":"blobs/put","blob":"`+upload(old.Client, large(3))+`","content_type":"image/tiff"}]}`).Want(200)
	unused := upload(old.Client, large(4))
	return func(t *testing.T, upgraded side) {
		upgraded.Get("/v1/objects/blobs/put").WantValue(large(3))
		upgraded.Get("/v1/objects/blobs/put?tid=" + superseded.String()).WantValue(large(2))
		equal(t, "a range across chunks", upgraded.Get("/v1/objects/blobs/put", "Range", "bytes=262140-262149").Want(206).Body, large(3)[262140:262150])
		upgraded.Post("/v1/commit", `{"writes":[{"key":"blobs/late","blob":"`+unused+`"}]}`).Want(200)
		upgraded.Get("/v1/objects/blobs/late").WantValue(large(4))
	}
}

func caches(_ *testing.T, old side) func(*testing.T, side) {
	const bodies, properties, children = "/v1/cache/bodies/", "/v1/cache/properties/", "/v1/cache/children/"
	for _, id := range []string{"kept", "deleted", "purged", "fenced/a"} {
		old.Do("PUT", bodies+id+"?etag=v1", "body of "+id).Want(200)
		old.Do("PUT", properties+id, `{"properties":{"{DAV:}getetag":"v1","status":"final"}}`).Want(200)
		old.Do("PUT", children+id, `{"names":["b","a"]}`).Want(200)
	}
	old.Do("PUT", bodies+"large?etag=v2", large(5)).Want(200)
	for _, cache := range []string{bodies, properties, children} {
		old.Do("DELETE", cache+"purged?purge=true", "").Want(200)
	}
	// A sweep voids every base older than what it drops. With the purges gone now, only the fence can void the one below.
	old.Post("/v1/cache/sweep", "").Want(200)
	base := "?base_tid=" + old.Put("caches/base", "x").String()
	for _, cache := range []string{bodies, properties, children} {
		old.Do("DELETE", cache+"deleted", "").Want(200)
	}
	afterFence := "?base_tid=" + old.Post("/v1/cache/invalidate", `{"prefix":"fenced/"}`).TID().String()
	return func(t *testing.T, upgraded side) {
		upgraded.Get(bodies + "kept").WantValue("body of kept")
		upgraded.Get(bodies + "large?etag=v2").WantValue(large(5))
		for _, cache := range []string{bodies, properties, children} {
			for _, id := range []string{"deleted", "purged", "fenced/a"} {
				upgraded.Get(cache+id).WantError(404, tidemark.ErrNotCached)
			}
		}
		equal(t, "equal names", outcome(upgraded.Do("PUT", children+"kept", `{"names":["a","b"]}`)), "unchanged")
		equal(t, "equal properties", outcome(upgraded.Do("PATCH", properties+"kept", `{"set":{"status":"final"}}`)), "unchanged")
		for fill, want := range map[string]string{"deleted" + base: "invalidated", "fenced/b" + base: "invalidated", "fenced/c" + afterFence: "stored"} {
			equal(t, "the fill of "+fill, outcome(upgraded.Do("PUT", children+fill, `{"names":["late"]}`)), want)
		}
	}
}

func openVotes(_ *testing.T, old side) func(*testing.T, side) {
	old.Put("open/deleted", "x")
	finished := vote(old.Client, `{"writes":[{"key":"open/small","text":"voted"},{"key":"open/deleted","delete":true},
		{"key":"open/large","blob":"`+upload(old.Client, large(6))+`"}],"reads":[{"key":"open/read","tid":0}],"user":"ada"}`)
	aborted := vote(old.Client, `{"writes":[{"key":"open/aborted","text":"voted"}]}`)
	return func(t *testing.T, upgraded side) {
		for _, key := range []string{"open/small", "open/read", "open/aborted"} {
			upgraded.impatient.Do("PUT", "/v1/objects/"+key, "rival").WantError(503, tidemark.ErrLocked)
		}
		tid := upgraded.Post(finished+"/commit", "").TID()
		upgraded.Get("/v1/objects/open/small").WantValue("voted")
		upgraded.Get("/v1/objects/open/large").WantValue(large(6))
		upgraded.Get("/v1/objects/open/deleted").WantError(404, tidemark.ErrDeleted)
		entry := testnode.Decode[wire.LogEntry](upgraded.Get("/v1/transactions/" + tid.String()))
		equal(t, "the voter is in the log", entry.User == "ada" && strings.HasSuffix(entry.Identity, " operator"), true)
		upgraded.Do("DELETE", aborted, "").Want(200)
		upgraded.impatient.Do("PUT", "/v1/objects/open/read", "free").Want(201)
		upgraded.impatient.Do("PUT", "/v1/objects/open/aborted", "free").Want(201)
	}
}

func endedVotes(_ *testing.T, old side) func(*testing.T, side) {
	const body = `{"writes":[{"key":"ended/k","text":"voted"}]}`
	committed := vote(old.Client, body)
	tid := old.Post(committed+"/commit", "").TID()
	aborted := vote(old.Client, body)
	old.Do("DELETE", aborted, "").Want(200)
	timedOut := vote(old.impatient, body)
	// This waits for the vote to time out.
	old.Put("ended/k", "rival")
	return func(t *testing.T, upgraded side) {
		equal(t, "a repeated finish", upgraded.Post(committed+"/commit", "").TID(), tid)
		upgraded.Do("DELETE", committed, "").WantError(409, tidemark.ErrAlreadyCommitted)
		upgraded.Post(aborted+"/commit", "").WantError(410, tidemark.ErrAborted)
		upgraded.Do("DELETE", aborted, "").Want(200)
		upgraded.Post(timedOut+"/commit", "").WantError(410, tidemark.ErrTimedOut)
		upgraded.Get("/v1/objects/ended/k").WantValue("rival")
	}
}

func idempotencyKeys(_ *testing.T, old side) func(*testing.T, side) {
	writes := writeUnderKeys(old.Client, "keyed/")
	return func(t *testing.T, upgraded side) { writes.repeat(t, upgraded.Client) }
}

func tokens(t *testing.T, old side) func(*testing.T, side) {
	reader := old.run(t, "token", "create", "--role=read", old.database)
	writer := old.run(t, "token", "create", "--role=write", "--prefix=shop/", "--name=checkout", old.database)
	revoked := old.run(t, "token", "create", "--role=admin", "--name=former", old.database)
	old.run(t, "token", "revoke", revoked, old.database)
	listed := old.run(t, "token", "list", old.database)
	return func(t *testing.T, upgraded side) {
		equal(t, "the tokens", upgraded.run(t, "token", "list", upgraded.database), listed)
		upgraded.As(writer).Put("shop/k", "x")
		upgraded.As(writer).Do("PUT", "/v1/objects/elsewhere", "x").WantError(403, tidemark.ErrForbidden)
		upgraded.As(reader).Get("/v1/objects/shop/k").WantValue("x")
		upgraded.As(reader).Do("PUT", "/v1/objects/shop/k", "y").WantError(403, tidemark.ErrForbidden)
		upgraded.As(revoked).Get("/v1/status").WantError(401, tidemark.ErrUnauthorized)
	}
}

func clientCache(t *testing.T, old side) func(*testing.T, side) {
	dir := t.TempDir()
	get := func(s side, server, key string) string {
		return s.run(t, "get", key, "--server", server, "--token", s.Token, "--client=app", "--cache-dir", dir, "--timeout=2s")
	}
	for _, key := range []string{"cached/kept", "cached/changed"} {
		old.Put(key, "old "+key)
		equal(t, key, get(old, old.URL, key), "old "+key)
	}
	return func(t *testing.T, upgraded side) {
		upgraded.Put("cached/changed", "new")
		// With no server there, a value can only have come from the release's files.
		nowhere := "127.0.0.1:" + pgtest.FreePort(t)
		equal(t, "offline", get(upgraded, nowhere, "cached/changed"), "old cached/changed")
		equal(t, "online", get(upgraded, upgraded.URL, "cached/changed"), "new")
		equal(t, "offline, after catching up", get(upgraded, nowhere, "cached/kept"), "old cached/kept")
		files, err := os.ReadDir(dir)
		must(t, err)
		for _, file := range files {
			if filepath.Ext(file.Name()) == ".old" {
				t.Errorf("%s was set aside", file.Name())
			}
		}
	}
}
