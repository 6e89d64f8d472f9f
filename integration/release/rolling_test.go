package release_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestUpgradeUnderTrafficLosesNoWrite(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database := "--database-url=" + pgtest.NewDatabase(t)
	old := released.serve(t, database, patient)
	since := fmt.Sprint("since=", old.Put("begin", "x"))
	oldStream, load := old.Subscribe(since), newTraffic(t, old.Client)
	defer load.stop()
	load.join("released", old.Client)
	load.awaitProgress()

	upgraded := current.serve(t, database, patient)
	newStream := upgraded.Subscribe(since)
	load.join("current", upgraded.Client)
	load.awaitProgress()
	// A later node finds the database upgraded, and must not disturb the others either.
	current.serve(t, database)
	load.awaitProgress()
	load.stop()

	old.Get(counter).WantValue(strconv.Itoa(load.increments))
	upgraded.Get(counter).WantValue(strconv.Itoa(load.increments))
	heard := oldStream.Sync()
	equal(t, "the released node's stream", tids(heard), load.acknowledged)
	equal(t, "the new node's stream", newStream.Sync(), heard)
}

func TestUpgradedAndReleasedNodesWorkSideBySide(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	for name, work := range map[string]func(t *testing.T, a, b side, prefix string){
		"streams": hearWrites, "votes": shareVotes, "caches": shareCaches, "pack": packOnOne, "sweep": sweepOnOne,
		"idempotency keys": func(t *testing.T, a, b side, prefix string) { writeUnderKeys(a.Client, prefix).repeat(t, b.Client) },
	} {
		t.Run(name, func(t *testing.T) {
			database := "--database-url=" + pgtest.NewDatabase(t)
			start := func(b binary) side {
				// Polling would hide that one version does not hear the other's notifications.
				main := b.serve(t, database, patient, "--poll-interval=1h", "--heartbeat-interval=1h", "--cache-max-size=1MiB")
				return side{b, main.Client, b.serve(t, database, impatient).Client, database}
			}
			// The released nodes come first, since they refuse to start on a newer schema.
			old := start(released)
			upgraded := start(current)
			t.Log("from the released node to the new one")
			work(t, old, upgraded, "released/")
			t.Log("from the new node to the released one")
			work(t, upgraded, old, "current/")
		})
	}
}

func hearWrites(t *testing.T, a, b side, prefix string) {
	key, stream := prefix+"k", b.Subscribe("prefix="+prefix)
	hear := func(tid tidemark.TID, deleted bool) {
		var heard []tidemark.Transaction
		for len(heard) == 0 {
			heard = stream.Next().Transactions
		}
		equal(t, "heard", heard, []tidemark.Transaction{{TID: tid, Changes: []tidemark.Change{{Space: tidemark.Objects, Key: tidemark.Key(key), Deleted: deleted}}}})
	}
	began := time.Now()
	for _, value := range []string{"small", large(1), "small again"} {
		hear(a.Put(key, value), false)
		b.Get(testnode.Object(key)).WantValue(value)
	}
	deletion := a.Do("DELETE", testnode.Object(key)+"?user=ada&description=done", "").TID()
	hear(deletion, true)
	// A listener also reads the log unasked, every 10 s. Four writes found only that way take at least 30.
	if took := time.Since(began); took > 20*time.Second {
		t.Errorf("four writes were heard in %s: their notifications do not arrive", took)
	}
	b.Get(testnode.Object(key)).WantError(404, tidemark.ErrDeleted)
	equal(t, "annotation", testnode.Decode[wire.LogEntry](b.Get("/v1/transactions/"+deletion.String())).Annotation, tidemark.Annotation{User: "ada", Description: "done"})
	b.Post("/v1/transactions/"+deletion.String()+"/undo", "").Want(200)
	a.Get(testnode.Object(key)).WantValue("small again")
}

func shareVotes(t *testing.T, a, b side, prefix string) {
	written, read := testnode.Object(prefix+"written"), testnode.Object(prefix+"read")
	lockedOut := func() string {
		voted := vote(a.Client, fmt.Sprintf(`{"writes":[{"key":"%swritten","blob":%q},{"key":"%[1]ssmall","text":"voted"}],
			"reads":[{"key":"%[1]sread","tid":0}],"user":"ada"}`, prefix, upload(b.Client, large(1))))
		b.impatient.Do("PUT", written, "rival").WantError(503, tidemark.ErrLocked)
		b.impatient.Do("PUT", read, "rival").WantError(503, tidemark.ErrLocked)
		b.impatient.Post("/v1/prepared", `{"writes":[{"key":"`+prefix+`small","text":"rival"}]}`).WantError(503, tidemark.ErrLocked)
		b.impatient.Post("/v1/commit", `{"reads":[{"key":"`+prefix+`read","tid":0}]}`).Want(200)
		return voted
	}
	aborted := lockedOut()
	b.Do("DELETE", aborted, "").Want(200)
	a.Post(aborted+"/commit", "").WantError(410, tidemark.ErrAborted)
	a.Get(written).WantError(404, tidemark.ErrNotFound)

	finished := lockedOut()
	tid := b.Post(finished+"/commit", "").TID()
	equal(t, "a repeated finish", a.Post(finished+"/commit", "").TID(), tid)
	a.Do("DELETE", finished, "").WantError(409, tidemark.ErrAlreadyCommitted)
	a.Get(written).WantValue(large(1))
	a.Get(testnode.Object(prefix + "small")).WantValue("voted")
	equal(t, "user", testnode.Decode[wire.LogEntry](a.Get("/v1/transactions/"+tid.String())).User, "ada")
	a.impatient.Do("PUT", read, "free").Want(201)

	timedOut := vote(a.impatient, `{"writes":[{"key":"`+prefix+`small","text":"late"}]}`)
	b.Put(prefix+"small", "rival")
	a.Post(timedOut+"/commit", "").WantError(410, tidemark.ErrTimedOut)
}

func shareCaches(t *testing.T, a, b side, prefix string) {
	body, properties, children := "/v1/cache/bodies/"+prefix, "/v1/cache/properties/"+prefix, "/v1/cache/children/"+prefix
	a.Do("PUT", body+"r?etag=v1", "the body").Want(200)
	a.Do("PUT", properties+"r", `{"properties":{"{DAV:}getetag":"v1"}}`).Want(200)
	base := "?base_tid=" + a.Do("PUT", children+"r", `{"names":["a"]}`).TID().String()
	b.Get(body + "r").WantValue("the body")
	equal(t, "equal names", outcome(b.Do("PUT", children+"r", `{"names":["a"]}`)), "unchanged")

	a.Post("/v1/cache/invalidate", `{"prefix":"`+prefix+`"}`).Want(200)
	b.Get(body+"r?etag=v1").WantError(404, tidemark.ErrNotCached)
	equal(t, "a fill behind the fence", outcome(b.Do("PUT", children+"never-cached"+base, `{"names":[]}`)), "invalidated")
}

func packOnOne(t *testing.T, a, b side, prefix string) {
	key, shared := prefix+"k", prefix+"shared"
	dropped := b.Put(key, large(1))
	b.Get("/v1/objects/" + key + "?tid=" + dropped.String()).WantValue(large(1))
	a.Put(key, large(2))
	b.Put(key, "kept")
	// The undo shares a blob with a revision that the pack drops.
	a.Put(shared, large(3))
	b.Post("/v1/transactions/"+b.Put(shared, "mistake").String()+"/undo", "").Want(200)
	voted := vote(b.Client, `{"writes":[{"key":"`+prefix+`voted","blob":"`+upload(b.Client, large(4))+`"}]}`)

	bound := b.Put(prefix+"last", "x")
	equal(t, "revisions packed", pack(a.Client, bound).Revisions, 4)
	b.Post(voted+"/commit", "").Want(200)
	for _, s := range []side{a, b} {
		equal(t, "pack tid", status(s.Client).PackTID, bound)
		s.Get("/v1/objects/"+key+"?before="+(dropped+1).String()).WantError(410, tidemark.ErrPacked)
		s.Get(testnode.Object(key)).WantValue("kept")
		s.Get(testnode.Object(shared)).WantValue(large(3))
		s.Get(testnode.Object(prefix + "voted")).WantValue(large(4))
	}
}

func sweepOnOne(t *testing.T, a, b side, prefix string) {
	body := "/v1/cache/bodies/" + prefix
	b.Put(prefix+"object", large(1))
	// Two large bodies are more than the cache may hold.
	b.Do("PUT", body+"evicted?etag=v1", large(2)).Want(200)
	b.Get(body + "evicted?etag=v1").WantValue(large(2))
	a.Do("PUT", body+"kept?etag=v1", "superseded").Want(200)
	b.Do("PUT", body+"kept?etag=v2", large(3)).Want(200)
	a.Do("PUT", body+"purged?etag=v1", "x").Want(200)
	b.Do("DELETE", body+"purged?purge=true", "").Want(200)

	a.Post("/v1/cache/sweep", "").Want(200)
	for _, s := range []side{a, b} {
		s.Get(body + "kept?etag=v2").WantValue(large(3))
		for _, id := range []string{"evicted", "kept", "purged"} {
			s.Get(body+id+"?etag=v1").WantError(404, tidemark.ErrNotCached)
		}
		s.Get(testnode.Object(prefix + "object")).WantValue(large(1))
	}
	equal(t, "a fill after the sweep", outcome(b.Do("PUT", body+"evicted?etag=v1", "again")), "stored")
}
