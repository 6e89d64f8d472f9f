package integration_test

import (
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// loseStandby makes commits wait for a synchronous standby that never answers.
func loseStandby(t *testing.T, cluster *pgtest.Cluster) {
	cluster.Set("synchronous_standby_names", "away")
	// The setting reaches commits by way of the checkpointer, so only a wait shows that it has.
	testnode.Eventually(t, "commits wait", func() bool {
		return cutWait(t, cluster, "pg_cancel_backend", func() {
			pgtest.Exec(t, cluster.URL(), "SET synchronous_commit = on; CREATE TABLE waits (); DROP TABLE waits")
		})
	})
}

// cutWait runs write, ends each wait for the standby with a function of PostgreSQL's, and reports whether there was one.
func cutWait(t *testing.T, cluster *pgtest.Cluster, cut string, write func()) (waited bool) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		write()
	}()
	testnode.Eventually(t, "the write is answered", func() bool {
		select {
		case <-done:
			return true
		default:
			waited = count(t, cluster.URL(), "pg_stat_activity WHERE CASE WHEN wait_event = 'SyncRep' THEN "+cut+"(pid) END") > 0 || waited
			return false
		}
	})
	return waited
}

func TestWriteIsNotAcknowledgedUntilTheStandbyHasIt(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, cut string
		pooled    bool
	}{{"cancelled", "pg_cancel_backend", false}, {"terminated", "pg_terminate_backend", false}, {"cancelled behind a pooler", "pg_cancel_backend", true}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			cluster := pgtest.NewCluster(t)
			// The first hides PostgreSQL's only sign of a cancelled wait. The second skips the wait.
			setDefaults(t, cluster.URL(), "client_min_messages = error", "synchronous_commit = local")
			database := cluster.URL()
			if c.pooled {
				database = pgbouncer(t, cluster, "transaction")
			}
			n := testnode.Start(t, database, timeout(10*testnode.Patience))
			undone, revoked := n.Put("undone", "x"), token(t, n, "create", "--role", "read")
			n.Put("deleted", "x")
			finished, aborted := vote(n.Client, manyWrites("finished", 1)), vote(n.Client, manyWrites("aborted", 1))
			writes := []struct {
				method, path, body, idempotencyKey string
				repeated                           int
			}{
				{"PUT", "/v1/objects/k", "x", "put", 201},
				{"DELETE", "/v1/objects/deleted", "", "", 404},
				{"POST", "/v1/commit", `{"writes":[{"key":"new","text":"x","if_tid":0}]}`, "", 409},
				{"POST", "/v1/prepared", manyWrites("voted", 1), "vote", 201},
				{"POST", finished + "/commit", "", "", 200},
				{"DELETE", aborted, "", "", 200},
				{"POST", "/v1/transactions/" + undone.String() + "/undo", "", "undo", 200},
				{"POST", "/v1/blobs", "x", "", 201},
				{"PUT", "/v1/objects/large", noise(100 << 10), "large", 201},
				{"PUT", "/v1/cache/children/d", `{"names":["a"]}`, "", 200},
				{"POST", "/v1/pack", `{"before":"2001-01-01"}`, "", 200},
			}

			loseStandby(t, cluster)
			// A repeat finds the first attempt's work done, and must wait for it all the same.
			for range 2 {
				for _, w := range writes {
					cutWait(t, cluster, c.cut, func() {
						n.Do(w.method, w.path, w.body, wire.HeaderIdempotencyKey, w.idempotencyKey).WantError(503, tidemark.ErrOutcomeUnknown)
					})
				}
				for _, args := range [][]string{{"token", "create", "--role", "read"}, {"token", "revoke", revoked}, {"reset-store-id"}} {
					cmd := command(t, append(args, "--database-url", database)...)
					cutWait(t, cluster, c.cut, func() { wantFailure(t, cmd, "may or may not") })
				}
			}

			cluster.Set("synchronous_standby_names", "")
			for _, w := range writes {
				n.Do(w.method, w.path, w.body, wire.HeaderIdempotencyKey, w.idempotencyKey).Want(w.repeated)
			}
			equal(t, "revisions of k", len(testnode.Decode[wire.History](n.Get("/v1/history/k")).Revisions), 1)
		})
	}
}

func TestRivalOfAVoteDoesNotWaitForTheStandby(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	vote(testnode.Start(t, cluster.URL(), timeout(10*testnode.Patience)).Client, manyWrites("k", 1))
	impatient := testnode.Start(t, cluster.URL(), timeout(1000))
	loseStandby(t, cluster)
	impatient.Do("PUT", "/v1/objects/k00000", "x").WantError(503, tidemark.ErrLocked)
}

func TestStatementTimeoutLosesNoAcknowledgedWriteInAFailover(t *testing.T) {
	t.Parallel()
	primary := pgtest.NewCluster(t)
	setDefaults(t, primary.URL(), "statement_timeout = '2s'")
	standby := primary.Standby()
	primary.Set("synchronous_standby_names", "*")
	n := testnode.Start(t, eitherOf(primary, standby))
	testnode.Eventually(t, "the standby is synchronous", func() bool { return count(t, primary.URL(), "pg_stat_replication WHERE sync_state = 'sync'") == 1 })
	n.Put("k", "acknowledged")

	standby.Crash()
	n.Do("PUT", "/v1/objects/k", "in doubt").WantError(503, tidemark.ErrOutcomeUnknown)
	primary.Crash()
	standby.Start()
	standby.Promote()
	testnode.Eventually(t, "the node has followed", func() bool { return n.Get("/v1/objects/k").Body == "acknowledged" })
}

func TestReadsGoOnWhileWritesWaitForTheStandby(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	n := testnode.Start(t, cluster.URL(), alwaysRecordUse)
	n.Put("k", "x")
	n.Do("PUT", "/v1/cache/bodies/b?etag=1", "x").Want(200)
	loseStandby(t, cluster)

	const uploads = 30
	answered := make(chan int, uploads)
	for range uploads {
		go func() { answered <- n.Post("/v1/blobs", strings.Repeat("x", 10)).Status }()
	}
	awaitSession(t, cluster.URL(), "wait_event = 'SyncRep'")
	n.Get("/v1/objects/k").WantValue("x")
	n.Get("/v1/cache/bodies/b?etag=1").WantValue("x")
	n.Get("/v1/objects").Want(200)
	equal(t, "uploads answered before the reads", len(answered), 0)

	cluster.Set("synchronous_standby_names", "")
	for range uploads {
		equal(t, "status of an upload", <-answered, 201)
	}
}
