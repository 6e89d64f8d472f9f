package integration_test

import (
	"fmt"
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

// These tests count the rows that PostgreSQL looks at, which unlike a time is the same on every machine.

// emptyStore returns a migrated database that no node is using.
func emptyStore(t *testing.T) string {
	n := testnode.New(t)
	n.Stop()
	return n.Database
}

// rowsRead runs a node for the length of work, and returns how many rows, dead ones included, it read
// from the tables that match a pattern. A node reads through indexes only.
func rowsRead(t *testing.T, database, tables string, work func(*testnode.Node), options ...testnode.Option) int {
	pgtest.Exec(t, database, "CREATE TABLE IF NOT EXISTS sentinel ()")
	total := func() int {
		// A session reports when it ends, and reports arrive in order.
		testnode.Eventually(t, "the node's sessions have ended", func() bool {
			return count(t, database, "pg_stat_activity WHERE datname = current_database() AND application_name = 'tidemark'") == 0
		})
		const scans = "SELECT seq_scan FROM pg_stat_user_tables WHERE relname = 'sentinel'"
		before := pgtest.Value[int](t, database, scans)
		count(t, database, "sentinel")
		testnode.Eventually(t, "the statistics are in", func() bool { return pgtest.Value[int](t, database, scans) > before })
		return pgtest.Value[int](t, database, "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname ~ $1", tables)
	}
	before := total()
	n := testnode.Start(t, database, append(options, lagging)...)
	work(n)
	n.Stop()
	return total() - before
}

func atMost(t *testing.T, what string, got, limit int) {
	t.Helper()
	if t.Logf("%s: %d", what, got); got <= 0 || got > limit {
		t.Errorf("%s: got %d, want 1 to %d", what, got, limit)
	}
}

func TestListingOverDeletedKeysComesInBoundedPages(t *testing.T) {
	t.Parallel()
	database := emptyStore(t)
	pgtest.Fill(t, database, 50_000, 50_000)
	pgtest.Exec(t, database, "UPDATE revisions SET deleted = true, value = NULL WHERE key NOT IN ('k/0020000', 'k/0020001', 'k/0049999')")
	pgtest.Exec(t, database, "VACUUM")

	atMost(t, "rows read for a page", rowsRead(t, database, "revisions", func(n *testnode.Node) {
		page := testnode.Decode[wire.Listing](n.Get("/v1/objects?limit=1"))
		equal(t, "there is a next page", page.NextCursor != "", true)
	}), 10_000)
	equal(t, "keys", listKeys(testnode.Start(t, database).Client, "prefix=k/", func() {}), []string{"k/0020000", "k/0020001", "k/0049999"})
}

func TestLoadsAreNotStuckBehindOtherReads(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Put("k", "x")
	// This holds up whatever reads who wrote a transaction, as a history does and a load does not.
	pgtest.Exec(t, n.Database, `ALTER TABLE transactions RENAME TO log;
		CREATE FUNCTION slowly(text) RETURNS text STABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN $1; END $$;
		CREATE VIEW transactions AS SELECT tid, changes, slowly("user") AS "user", description, meta, identity FROM log`)
	release := otherSession(t, n.Database, "SELECT pg_advisory_lock(1)")

	const slow = 30
	answered := make(chan int, slow)
	for range slow {
		go func() { answered <- n.Get("/v1/history/k").Status }()
	}
	awaitSession(t, n.Database, "wait_event = 'advisory' AND query_start < now() - interval '300 milliseconds'")
	n.Get("/v1/objects/k").WantValue("x")
	equal(t, "slow reads answered before the load", len(answered), 0)
	release()
	for range slow {
		equal(t, "status of a slow read", <-answered, 200)
	}
}

func TestReplayReadsEachRowOfTheLogOnce(t *testing.T) {
	t.Parallel()
	const transactions = 2000
	database := emptyStore(t)
	pgtest.Exec(t, database, `INSERT INTO transactions (tid, changes)
		SELECT $1::bigint + t, (SELECT string_agg('0+key/' || k, E'\n') FROM generate_series(1, 40) k) FROM generate_series(0, $2) t`, pgtest.FirstTID, transactions)
	for name, replay := range map[string]func(*testnode.Node) int{
		"a stream": func(n *testnode.Node) int { return len(n.Subscribe(fmt.Sprint("since=", pgtest.FirstTID)).Sync()) },
		"pages": func(n *testnode.Node) (got int) {
			for got < transactions && !t.Failed() {
				got += len(testnode.Decode[wire.Replay](n.Get(since(tidemark.TID(pgtest.FirstTID+got)) + "&limit=500")).Transactions)
			}
			return got
		},
	} {
		atMost(t, "rows read for "+name, rowsRead(t, database, "transactions", func(n *testnode.Node) {
			equal(t, "transactions", replay(n), transactions)
		}, replayLimits(1, time.Hour)), transactions*12/10)
	}
}

func TestReplaysOfLargeTransactionsAtOnceShareTheirReads(t *testing.T) {
	t.Parallel()
	const transactions = 300
	database := emptyStore(t)
	pgtest.Exec(t, database, `INSERT INTO transactions (tid, changes)
		SELECT $1::bigint + t, (SELECT string_agg('0+' || repeat('k', 1000) || k, E'\n') FROM generate_series(1, 50) k) FROM generate_series(0, $2) t`, pgtest.FirstTID, transactions)
	atMost(t, "rows read", rowsRead(t, database, "transactions", func(n *testnode.Node) {
		var replaying sync.WaitGroup
		for range 8 {
			replaying.Go(func() {
				equal(t, "last_tid", testnode.Decode[wire.Replay](n.Get(since(pgtest.FirstTID)+"&prefix=none")).LastTID, pgtest.FirstTID+transactions)
			})
		}
		replaying.Wait()
	}, replayLimits(1, time.Hour)), 4*transactions)
}

// Each case does four times the work the second time. If dead rows made it slower, that would cost sixteen times as much.
func TestDeadRowsThatAnOldSnapshotKeepsAreNotReadAgainAndAgain(t *testing.T) {
	t.Parallel()
	pack := func(n *testnode.Node, _ int) { packAll(n.Client) }
	sweep := func(n *testnode.Node, _ int) { n.Post("/v1/cache/sweep", "").Want(200) }
	emptied := func(table string) func(*testnode.Node, int) {
		return func(n *testnode.Node, _ int) {
			testnode.Eventually(t, table+" is empty", func() bool {
				return count(t, pgtest.With(pgtest.With(n.Database, "enable_indexscan", "off"), "enable_bitmapscan", "off"), table) == 0
			})
		}
	}
	// A history of one key in a space, where every so many revisions is a deletion.
	history := func(space, every int) string {
		return fmt.Sprintf(`WITH h AS (SELECT %d + i AS tid, i %% %d = 0 AS deleted FROM generate_series(1, $1::int) i),
			logged AS (INSERT INTO transactions (tid, changes) SELECT tid, concat(%d, CASE WHEN deleted THEN '-k' ELSE '+k' END) FROM h)
			INSERT INTO revisions (tid, size, space, deleted, purged, key) SELECT tid, 0, %[3]d, deleted, deleted AND %[3]d > 0, 'k' FROM h`, pgtest.FirstTID, every, space)
	}
	for name, c := range map[string]struct {
		size int
		fill string
		work func(n *testnode.Node, size int)
	}{
		"packing one key":                   {5000, history(0, 1e9), pack},
		"packing a key that comes and goes": {5000, history(0, 2), pack},
		"packing a large transaction": {2000, fmt.Sprintf(`WITH k AS (SELECT i, 'k' || i AS key FROM generate_series(1, $1::int) i),
			logged AS (INSERT INTO transactions (tid, changes) SELECT %d, string_agg('0+' || key, E'\n' ORDER BY i) FROM k UNION ALL SELECT %[1]d + i, '0+' || key FROM k)
			INSERT INTO revisions (tid, size, space, deleted, purged, key) SELECT tid, 0, 0, false, false, key FROM k, unnest(ARRAY[%[1]d, %[1]d + i]) tid`, pgtest.FirstTID), pack},
		"sweeping a key that comes and goes": {5000, history(1, 2), sweep},
		"collecting idempotency records": {5000, `INSERT INTO idempotency (key, fingerprint, result, recorded_at)
			SELECT i::text::bytea, '', '{}', now() - interval '2 days' + i * interval '1 ms' FROM generate_series(1, $1::int) i`, emptied("idempotency")},
		"collecting ended votes": {5000, `INSERT INTO prepared (id, state, expires_at)
			SELECT i::text, 'aborted', now() - interval '9 days' + i * interval '1 ms' FROM generate_series(1, $1::int) i`, emptied("prepared")},
		"collecting blobs": {500, `WITH b AS (INSERT INTO blobs SELECT i::text, 'sealed', 1, now() - i * interval '1 ms' FROM generate_series(1, $1::int) i RETURNING id)
			INSERT INTO blob_chunks SELECT id, 0, 'x' FROM b`, emptied("blobs")},
		"collecting one large blob": {500, `WITH b AS (INSERT INTO blobs VALUES ('b', 'sealed', $1::int, now()) RETURNING id)
			INSERT INTO blob_chunks SELECT id, i, 'x' FROM b, generate_series(0, $1::int - 1) i`, emptied("blobs")},
		"commits among votes": {50, "SELECT $1::int", func(n *testnode.Node, size int) {
			for range size {
				n.Post(vote(n.Client, manyWrites("k", 1))+"/commit", "").Want(200)
				voted := vote(n.Client, manyWrites("other", 1))
				n.Put("k00000", "x")
				n.Do("DELETE", voted, "").Want(200)
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cost := func(size int) int {
				database := emptyStore(t)
				pgtest.Exec(t, database, c.fill, size)
				holdSnapshot(t, database)
				return rowsRead(t, database, ".", func(n *testnode.Node) { c.work(n, size) }, replayLimits(1, 0))
			}
			atMost(t, "rows read for four times the work", cost(4*c.size), 5*cost(c.size))
		})
	}
}

func TestCommitsAndLoadsAreNoSlowerAfterManyPacksUnderAnOldSnapshot(t *testing.T) {
	t.Parallel()
	database := emptyStore(t)
	holdSnapshot(t, database)
	cost := func() int {
		return rowsRead(t, database, "store", func(n *testnode.Node) {
			for i := range 100 {
				n.Put("k", fmt.Sprint(i))
				n.Get("/v1/objects/k").Want(200)
			}
		})
	}
	before := cost()
	pgtest.Exec(t, database, strings.Repeat("UPDATE store SET fence_floor = fence_floor + 1; COMMIT;", 300))
	atMost(t, "rows read", cost(), 2*before)
}

func TestSweepEvictsTheLeastRecentlyUsedOfManyEntries(t *testing.T) {
	t.Parallel()
	database := emptyStore(t)
	pgtest.Fill(t, database, 24_000, 12_000)
	pgtest.Exec(t, database, `UPDATE revisions SET space = 1 + tid % 3; UPDATE transactions SET changes = 1 + tid % 3 || substr(changes, 2);
		INSERT INTO cache_access SELECT space, key, clock_tid() FROM revisions WHERE key = 'k/0000007' LIMIT 1`)
	n := testnode.Start(t, database, func(s *settings.Node) { s.CacheMaxSize, s.CacheTimeout = 32*5000, 100*365*24*time.Hour })
	n.Post("/v1/cache/sweep", "").Want(200)
	equal(t, "what is left", pgtest.Value[string](t, database, `SELECT concat_ws(' ', count(*), min(key), min(key) FILTER (WHERE key > 'k/0000007')) FROM revisions`),
		"5000 k/0000007 k/0007001")
}
