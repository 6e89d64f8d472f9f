package integration_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// awaitTurns waits until the lease clock has been moved some more times.
func awaitTurns(t *testing.T, database string, turns int) {
	seen := map[int64]bool{}
	testnode.Eventually(t, "the lease clock moves", func() bool {
		seen[pgtest.Value[int64](t, database, "SELECT at FROM lease_clock")] = true
		return len(seen) > turns
	})
}

func TestOutageCountsAgainstATTLButNotAgainstALease(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	link, through := pgtest.Proxied(t, database)
	n := testnode.Start(t, through)
	id := grant(n.Client, "3s")
	putUnder(n.Client, "leased", id).Want(201)
	n.Do("PUT", "/v1/objects/timed?ttl=3s", "x").Want(201)
	due := testnode.Decode[wire.Lease](renew(n.Client, id)).ExpiresAt

	link.Set(testproxy.Refuse)
	testnode.Eventually(t, "the lease would have ended", func() bool { return time.Now().After(due) })
	link.Set(testproxy.None)
	awaitDeletion(t, n.Client, "timed")
	renew(n.Client, id).Want(200)
	n.Get("/v1/objects/leased").Want(200)
}

func TestNodeThatLooksAtItsLeasesDoesNotDeadlockARestore(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	awaitSession(t, n.Database, `query LIKE '%any\_lease%' AND pid <> pg_backend_pid()`)
	// A restore locks the tables one by one, and PostgreSQL looks for a deadlock only once in each wait.
	pgtest.Exec(t, n.Database, "BEGIN; LOCK key_leases; SELECT pg_sleep(1.5); LOCK transactions; COMMIT")
}

func TestTimeWithoutTheSynchronousStandbyDoesNotCountAgainstALease(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	n := testnode.Start(t, pgtest.With(cluster.URL(), "statement_timeout", "300"))
	id := grant(n.Client, "2s")
	loseStandby(t, cluster)
	// Each move is made, and its wait is then cut.
	awaitTurns(t, cluster.URL(), 10)
	cluster.Set("synchronous_standby_names", "")
	testnode.Eventually(t, "writes work again", func() bool { return renew(n.Client, id).Status != 503 })
	renew(n.Client, id).Want(200)
}

func TestDeadHoldersLeaseEndsThoughNodesKeepRestarting(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	putUnder(n.Client, "k", grant(n.Client, "2s")).Want(201)
	gone := func() bool { return n.Get("/v1/objects/k").Status == 404 }
	clock := func() int64 { return pgtest.Value[int64](t, n.Database, "SELECT at FROM lease_clock") }
	testnode.Eventually(t, "the key is deleted", func() bool {
		n.Stop()
		n = testnode.Start(t, n.Database)
		// The clock rests once the last lease has ended.
		was := clock()
		testnode.Eventually(t, "the lease clock moves", func() bool { return clock() != was || gone() })
		return gone()
	})
}

func TestStoppedNodeThatWakesEndsNoLeaseThatWasRenewedMeanwhile(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sleeper, id := startProcess(t, "--database-url", n.Database), grant(n.Client, "2s")
	putUnder(sleeper.Client, "k", id).Want(201)
	known := testnode.Decode[wire.Lease](renew(sleeper.Client, id)).ExpiresAt
	_ = sleeper.cmd.Process.Signal(syscall.SIGSTOP)
	testnode.Eventually(t, "what it knows is out of date", func() bool { return renew(n.Client, id).Want(200).Status != 200 || time.Now().After(known) })

	renewed := testnode.Decode[wire.Lease](renew(n.Client, id)).ExpiresAt
	n.Stop()
	_ = sleeper.cmd.Process.Signal(syscall.SIGCONT)
	equal(t, "it came early", awaitDeletion(t, sleeper.Client, "k").Time().Before(renewed), false)
}

func TestLeasesKeepRealTimeWhenTheDatabasesClockIsSet(t *testing.T) {
	t.Parallel()
	for name, by := range map[string]time.Duration{"forward": time.Hour, "back": -time.Hour, "a little forward": 700 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := twoNodes(t)
			gone := grant(a.Client, "1h")
			a.Do("DELETE", "/v1/leases/"+gone, "").Want(200)
			a.Do("PUT", "/v1/objects/long?ttl=30m", "x").Want(201)
			began := map[string]time.Time{"leased": time.Now(), "timed": time.Now()}
			putUnder(a.Client, "leased", grant(a.Client, "2s")).Want(201)
			a.Do("PUT", "/v1/objects/timed?ttl=2s", "x").Want(201)
			awaitTurns(t, a.Database, 2)

			pgtest.SetClock(t, a.Database, by)
			// It is likely that no node has noticed yet.
			began["just after"] = time.Now()
			b.Do("PUT", "/v1/objects/just%20after?ttl=2s", "x").Want(201)
			testnode.Eventually(t, "the keys are deleted", func() bool {
				for key, at := range began {
					if a.Get(testnode.Object(key)).Status == 404 {
						equal(t, key+" ended early", time.Since(at) < 2*time.Second, false)
						delete(began, key)
					}
				}
				return len(began) == 0
			})
			a.Get("/v1/objects/long").Want(200)
			wantEnded(b.Client, gone)
		})
	}
}

func TestRenewalSurvivesAFailoverAndAStandbyTellsWhatItCannotKnow(t *testing.T) {
	t.Parallel()
	primary := pgtest.NewCluster(t)
	testnode.Start(t, primary.URL()).Stop()
	standby := primary.Standby()
	n, reader := testnode.Start(t, eitherOf(primary, standby)), testnode.Start(t, standby.URL(), func(s *settings.Node) { s.ReadOnly = true })
	primary.Set("synchronous_standby_names", "*")
	id := grant(n.Client, "3s")
	reader.Get("/v1/objects/k?min_tid=" + putUnder(n.Client, "k", id).TID().String()).Want(200)
	equal(t, "its keys on the standby", keysOf(reader.Client, id), "[k]")
	renew(reader.Client, id).WantError(503, tidemark.ErrReadOnly)
	reader.Get("/v1/leases/L999999-AAAA").WantError(503, tidemark.ErrBehind)
	reader.Get("/v1/leases/L1-AAAA").WantError(410, tidemark.ErrLeaseEnded)

	awaitTurns(t, primary.URL(), 5)
	renewed := testnode.Decode[wire.Lease](renew(n.Client, id)).ExpiresAt
	primary.Crash()
	standby.Promote()
	equal(t, "it came early", awaitDeletion(t, n.Client, "k").Time().Before(renewed), false)
}

func TestRestoreBringsLeasesBackWithTheTimeThatTheyHadLeft(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	id := grant(n.Client, "4s")
	putUnder(n.Client, "leased", id).Want(201)
	n.Do("PUT", "/v1/objects/timed?ttl=2s", "x").Want(201)
	dump, err := exec.Command(filepath.Join(pgtest.DumpPrograms(t), "pg_dump"), "--format=custom", n.Database).CombinedOutput()
	if err != nil && strings.Contains(string(dump), "version mismatch") {
		t.Skip("the installed pg_dump is older than the server")
	}
	awaitDeletion(t, n.Client, "leased")
	lost := grant(n.Client, "1h")

	postgresTool(t, dump, "pg_restore", "--clean", "--single-transaction", "--dbname", n.Database)
	awaitDeletion(t, n.Client, "timed")
	equal(t, "its keys", keysOf(n.Client, id), "[leased]")
	wantEnded(n.Client, lost)
	awaitDeletion(t, n.Client, "leased")
}

func TestStoreWithoutLeasesIsNotWrittenTo(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Do("DELETE", "/v1/leases/"+grant(n.Client, "1h"), "").Want(200)
	testnode.Eventually(t, "the node has seen that", func() bool { return strings.Contains(n.Get("/metrics").Body, "\ntidemark_leases 0\n") })
	looks, serial := map[time.Time]bool{}, 0
	testnode.Eventually(t, "it has looked again and again", func() bool {
		looks[pgtest.Value[time.Time](t, n.Database, `SELECT coalesce(max(query_start), 'epoch') FROM pg_stat_activity
			WHERE datname = current_database() AND query LIKE '%leases\_due%' AND pid <> pg_backend_pid()`)] = true
		if len(looks) <= 3 {
			serial = pgtest.Value[int](t, n.Database, "SELECT serial FROM lease_clock")
		}
		return len(looks) > 6
	})
	equal(t, "the clock's serial", pgtest.Value[int](t, n.Database, "SELECT serial FROM lease_clock"), serial)
}

func TestLeasesDoNotReadTheDeadRowsOfAnOldSnapshotAgainAndAgain(t *testing.T) {
	t.Parallel()
	for name, work := range map[string]func(n *testnode.Node, size int){
		"renewals and writes": func(n *testnode.Node, size int) {
			id := grant(n.Client, "1h")
			for range size {
				renew(n.Client, id).Want(200)
				putUnder(n.Client, "lock", id).Want(201)
				n.Do("DELETE", "/v1/objects/lock", "").Want(200)
				n.Do("PUT", "/v1/objects/session?ttl=1h", "x").TID()
			}
		},
		"expiries": func(n *testnode.Node, size int) {
			commits := make([]string, 20*size)
			for i := range commits {
				commits[i] = writesUnder(`"ttl":"1s"`, fmt.Sprint("k", i))
			}
			n.Post("/v1/commits", `{"commits":[`+strings.Join(commits, ",")+`]}`).Want(200)
			awaitDeletion(t, n.Client, fmt.Sprint("k", len(commits)-1))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cost := func(size int) int {
				database := emptyStore(t)
				holdSnapshot(t, database)
				return rowsRead(t, database, "lease", func(n *testnode.Node) { work(n, size) })
			}
			atMost(t, "rows read for four times the work", cost(120), 6*cost(30))
		})
	}
}
