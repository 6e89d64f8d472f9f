package integration_test

import (
	"io"
	"net/http"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func packAll(c testnode.Client) tidemark.PackReport {
	return testnode.Decode[tidemark.PackReport](c.Post("/v1/pack", `{"before":"2200-01-01"}`))
}

func count(t testing.TB, database, from string) int {
	return pgtest.Value[int](t, database, "SELECT count(*) FROM "+from)
}

func eagerChores(s *settings.Node) { s.MaintenanceInterval = time.Millisecond }

func TestPackFreesBlobsButNotOneThatAnUndoShares(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	kept := noise(300 << 10)
	first := a.Put("k", kept)
	b.Get("/v1/objects/k").WantValue(kept)
	mistake := a.Put("k", noise(200<<10))
	undo := a.Post("/v1/transactions/"+mistake.String()+"/undo", "").TID()

	equal(t, "report", packAll(a.Client), tidemark.PackReport{PackTID: undo + 1, Revisions: 2, Bytes: 500 << 10})
	b.Get("/v1/objects/k?tid="+first.String()).WantError(410, tidemark.ErrPacked)
	b.Get("/v1/objects/k").WantValue(kept)
	equal(t, "blobs and log entries", []int{count(t, a.Database, "blobs"), count(t, a.Database, "transactions")}, []int{1, 1})
}

func TestCommitRacingTheCollectorKeepsItsBlobOrIsRefused(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, eagerChores)
	var racers sync.WaitGroup
	for _, key := range []string{"p", "q", "r"} {
		racers.Go(func() {
			conn, err := pgx.Connect(t.Context(), a.Database)
			if err != nil {
				t.Error(err)
				return
			}
			defer conn.Close(t.Context())
			for range 40 {
				blob := testnode.Decode[wire.Uploaded](a.Post("/v1/blobs", key)).Blob
				if _, err := conn.Exec(t.Context(), `UPDATE blobs SET expires_at = now() WHERE id = $1`, blob); err != nil {
					t.Error(err)
				}
				if reply := b.Post("/v1/commit", `{"writes":[{"key":"`+key+`","blob":"`+blob+`"}]}`); reply.Status != 200 {
					reply.WantError(422, tidemark.ErrUnknownBlob)
				}
			}
		})
	}
	racers.Wait()
	testnode.Eventually(t, "the collector has seen every blob", func() bool { return count(t, a.Database, "blobs WHERE expires_at IS NOT NULL") == 0 })
	log := wholeLog(a.Client)
	equal(t, "some commits won, and their blobs alone remain", len(log) > 0 && count(t, a.Database, "blobs") == len(log), true)
	for _, won := range log {
		key := string(won.Changes[0].Key)
		a.Get(testnode.Object(key) + "?tid=" + won.TID.String()).WantValue(key)
	}
}

func TestDownloadOvertakenByAPackFailsVisibly(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Put("k", noise(24<<20))
	response, err := n.HTTP.Get(n.URL + "/v1/objects/k")
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatal(response, err)
	}
	defer response.Body.Close()
	n.Put("k", "new")
	packAll(n.Client)
	_, err = io.Copy(io.Discard, response.Body)
	equal(t, "the download's end", err, io.ErrUnexpectedEOF)
}

func TestKilledPackIsResumedByAnotherNode(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	p := startProcess(t, "--database-url", database)
	for range 6 {
		p.Post("/v1/commit", manyWrites("k", 300)).Want(200)
	}
	// A row lock stops the pack when it is half done.
	conn, err := pgx.Connect(t.Context(), database)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := conn.Exec(t.Context(), `BEGIN; SELECT FROM revisions WHERE tid = `+wholeLog(p.Client)[2].TID.String()+` FOR UPDATE`); err != nil {
		t.Fatal(err)
	}
	var asking sync.WaitGroup
	asking.Go(func() { p.Post("/v1/pack", `{"before":"2200-01-01"}`).Want(0) })
	testnode.Eventually(t, "the pack is under way", func() bool { return count(t, database, "revisions") == 4*300 })
	_ = p.end(syscall.SIGKILL)
	asking.Wait()
	_ = conn.Close(t.Context())

	testnode.Start(t, database)
	testnode.Eventually(t, "the pack is finished", func() bool { return count(t, database, "revisions") == 300 })
}

func TestRetentionPacksAndOldIdempotencyRecordsGo(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, eagerChores, func(s *settings.Node) { s.Retention = 100 * time.Millisecond })
	n.Do("PUT", "/v1/objects/k", "old", wire.HeaderIdempotencyKey, "old").Want(201)
	pgtest.Exec(t, n.Database, `UPDATE idempotency SET recorded_at = now() - interval '25 hours'`)
	n.Do("PUT", "/v1/objects/k", "new", wire.HeaderIdempotencyKey, "new").Want(200)
	testnode.Eventually(t, "one of each is left", func() bool {
		return count(t, n.Database, "revisions") == 1 && count(t, n.Database, "idempotency") == 1
	})
	n.Get("/v1/objects/k").WantValue("new")
}
