package integration_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/coder/websocket"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// startTogether starts nodes at once, and has each add to one counter by compare-and-set.
func startTogether(t *testing.T, database string, options ...testnode.Option) {
	const nodes, each = 4, 15
	var running sync.WaitGroup
	for range nodes {
		running.Go(func() {
			n, err := testnode.TryStart(t, database, options...)
			if err != nil {
				t.Error(err)
				return
			}
			for added := 0; added < each && !t.Failed(); {
				read := n.Get("/v1/objects/counter")
				if read.Status == 404 {
					read.Body = ""
				}
				if reply := n.Do("PUT", "/v1/objects/counter", read.Body+"+", "If-Match", read.Header.Get(wire.HeaderTID)); reply.Status != 412 {
					reply.TID()
					added++
				}
			}
		})
	}
	running.Wait()
	testnode.Start(t, database, options...).Get("/v1/objects/counter").WantValue(strings.Repeat("+", nodes*each))
}

func TestNodesStartTogetherAndLoseNoUpdateWhateverTheDefaultIsolation(t *testing.T) {
	t.Parallel()
	startTogether(t, pgtest.With(pgtest.NewDatabase(t), "default_transaction_isolation", "serializable"))
}

func TestUnusableSchemaIsNamed(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for _, c := range [][2]string{{"version = 9999", "newer"}, {"version = 1, dirty = true", "dirty"}} {
		pgtest.Exec(t, n.Database, "UPDATE schema_migrations SET "+c[0])
		if _, err := testnode.TryStart(t, n.Database); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("with %s: got %v", c[0], err)
		}
	}
	occupied := pgtest.NewDatabase(t)
	pgtest.Exec(t, occupied, "CREATE TABLE leases ()")
	_, err := testnode.TryStart(t, occupied)
	equal(t, fmt.Sprint("the message of ", err), err != nil && strings.Contains(err.Error(), "of its own"), true)
	equal(t, "tables after a failed migration", count(t, occupied, "pg_tables WHERE schemaname = 'public'"), 1)
}

func TestNodeRefusesWhileItsDatabaseIsAwayAndRecovers(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]testproxy.Fault{"refused": testproxy.Refuse, "silent": testproxy.Hold} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			direct := testnode.New(t)
			proxy, through := pgtest.Proxied(t, direct.Database)
			n := testnode.Start(t, through)
			n.Put("k", "old")
			n.Get("/v1/objects/k").WantValue("old")
			stream := n.Subscribe("")

			proxy.Set(fault)
			direct.Put("k", "new")
			n.Get("/v1/objects/k").WantError(503, tidemark.ErrUnavailable)
			_, status := stream.End()
			equal(t, "close status", status, websocket.StatusTryAgainLater)
			n.Do("PUT", "/v1/objects/k", "lost").WantError(503, tidemark.ErrUnavailable)
			equal(t, "Retry-After", n.Get("/readyz").Want(503).Header.Get("Retry-After"), "1")
			n.Get("/healthz").Want(200)

			proxy.Set(testproxy.None)
			testnode.Eventually(t, "the node is ready", func() bool { return n.Get("/readyz").Status == 200 })
			n.Get("/v1/objects/k").WantValue("new")
		})
	}
}

func TestFullDiskIsNamedAndWritesNothing(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	pgtest.Exec(t, n.Database, `CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
		CREATE TRIGGER full_disk BEFORE INSERT ON revisions EXECUTE FUNCTION full_disk()`)
	n.Do("PUT", "/v1/objects/k", "x").WantError(507, tidemark.ErrNoSpace)
	equal(t, "log", len(wholeLog(n.Client)), 0)
}

func TestClockBehindTheLogKeepsOrderAndWarns(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	first := n.Put("k", "x")
	pgtest.Exec(t, n.Database, `CREATE OR REPLACE FUNCTION clock_tid() RETURNS bigint LANGUAGE sql AS 'SELECT 1000000::bigint'`)
	equal(t, "the next tid", n.Put("k", "y"), first+1)
	testnode.Eventually(t, "the node warns", func() bool { return strings.Contains(n.Log(), "reset-store-id") })

	stream := n.Subscribe("")
	equal(t, "reset-store-id", command(t, "reset-store-id", "--database-url", n.Database).Run(), nil)
	reason, _ := stream.End()
	equal(t, "reason", reason, tidemark.ReasonOtherStore)
}
