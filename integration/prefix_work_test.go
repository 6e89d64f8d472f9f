package integration_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// quietStore returns a filled database whose log no node will read in order to trim it.
func quietStore(t *testing.T, revisions, keys int) string {
	database := emptyStore(t)
	pgtest.Fill(t, database, revisions, keys)
	pgtest.Exec(t, database, "UPDATE store SET trim_progress = (SELECT max(tid) FROM transactions)")
	return database
}

func TestListingCostsItsOwnEntriesAndNotTheKeysAroundOrBelowThem(t *testing.T) {
	t.Parallel()
	const keys = 30_000
	database := quietStore(t, keys, keys)
	n := testnode.Start(t, database)
	putAll(n.Client, "a", "z/a")
	equal(t, "usage", testnode.Decode[wire.Usage](n.Get("/v1/usage?prefix=k/")), wire.Usage{Keys: keys, Size: 32 * keys, AsOf: lastTID(n)})
	n.Stop()
	atMost(t, "rows read", rowsRead(t, database, "revisions", func(n *testnode.Node) {
		for query, want := range map[string]tidemark.Key{"prefix=k/&order=desc": "k/0029999", "end=k/0015000&order=desc&values=true": "k/0014999", "start=k/0015000": "k/0015000"} {
			equal(t, query, testnode.Decode[wire.ValueListing](n.Get("/v1/objects?limit=1&" + query)).Objects[0].Key, want)
		}
		equal(t, "one level", listed(n.Client, "delimiter=/"), "a [k/] [z/]")
		equal(t, "one level, backwards", listed(n.Client, "delimiter=/&order=desc"), "a [z/] [k/]")
		equal(t, "one level, in the past", listed(n.Client, fmt.Sprint("delimiter=/&before=", pgtest.FirstTID+keys)), "[k/]")
	}), 500)
}

func TestLongHistoriesAddNothingToTheCostOfAPrefix(t *testing.T) {
	t.Parallel()
	const revisions = 9000
	atMost(t, "rows read", rowsRead(t, quietStore(t, revisions, 3), "revisions", func(n *testnode.Node) {
		for _, query := range []string{"order=asc", "order=desc", fmt.Sprint("order=desc&before=", pgtest.FirstTID+revisions/2), "delimiter=/&prefix=k/"} {
			equal(t, query, len(testnode.Decode[wire.Listing](n.Get("/v1/objects?"+query)).Objects), 3)
		}
		equal(t, "deleted", deletePrefix(n.Client, "k/").Deleted, 3)
		equal(t, "changed", revert(n.Client, revertTo("k/", pgtest.FirstTID+10)).Changed, 3)
	}), 500)
}

func TestRangeCostsTheSmallerOfItselfAndTheLogSince(t *testing.T) {
	t.Parallel()
	// Key number i was written by the transaction FirstTID+i.
	const keys = 30_000
	database := quietStore(t, keys, keys)
	check := func(n *testnode.Node, end, asOf int) testnode.Reply {
		return n.Post("/v1/commit", fmt.Sprintf(`{"ranges":[{"prefix":"k/","end":"k/%07d","as_of":%d}],"writes":[{"key":"other","text":"x"}]}`, end, pgtest.FirstTID+asOf))
	}
	for name, c := range map[string]struct{ end, rows int }{
		"a small range and a long log":  {20, 2000},
		"a large range and a short log": {keys - 20, 2000},
		"both large":                    {keys / 3, 10 * keys / 3},
	} {
		atMost(t, "rows read for "+name, rowsRead(t, database, "revisions|transactions", func(n *testnode.Node) {
			check(n, c.end, c.end-1).Want(200)
			wantConflicts(t, check(n, c.end, c.end-2), fmt.Sprintf("k/%07d %d %d", c.end-1, pgtest.FirstTID+c.end-2, pgtest.FirstTID+c.end-1))
		}), c.rows)
	}
	// This is at the far end of both the range and the log.
	n := testnode.Start(t, database)
	n.Do("DELETE", "/v1/objects/k/0014999", "").Want(200)
	wantConflicts(t, check(n, 15_000, 14_999), fmt.Sprint("k/0014999 ", pgtest.FirstTID+14_999, " 0"))
}

func TestLogAndReplayOfARarePrefixComeInBoundedPages(t *testing.T) {
	t.Parallel()
	const transactions = 130_000
	database := emptyStore(t)
	pgtest.Exec(t, database, `INSERT INTO transactions (tid, changes)
		SELECT $1::bigint + t, CASE t WHEN $2 THEN '0+rare' ELSE '0+busy' END FROM generate_series(0, $2::int) t`, pgtest.FirstTID, transactions)
	pgtest.Exec(t, database, "UPDATE store SET trim_progress = (SELECT max(tid) FROM transactions)")
	want := []tidemark.TID{pgtest.FirstTID + transactions}
	n := testnode.Start(t, database, replayLimits(1, 100*365*24*time.Hour))

	// Each page says how far it has read. One that read it all would have found the key.
	var found []tidemark.TID
	pages := 0
	for page := (wire.Replay{LastTID: pgtest.FirstTID, More: true}); page.More; pages++ {
		page = testnode.Decode[wire.Replay](n.Get(since(page.LastTID) + "&prefix=rare"))
		found = append(found, tids(page.Transactions)...)
	}
	equal(t, "replayed", found, want)
	equal(t, "the replay took several requests", pages > 1, true)

	found, pages = nil, 0
	for cursor := ""; cursor != "&cursor="; pages++ {
		page := testnode.Decode[wire.Log](n.Get("/v1/transactions?order=asc&prefix=rare" + cursor))
		for _, entry := range page.Transactions {
			found = append(found, entry.TID)
		}
		cursor = "&cursor=" + page.NextCursor
	}
	equal(t, "logged", found, want)
	equal(t, "the log took several requests", pages > 3, true)
}
