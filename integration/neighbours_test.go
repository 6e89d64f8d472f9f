package integration_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestNodeMakesDoWithItsConnectionsWhenNoMoreCanBeHad(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	pgtest.Exec(t, cluster.URL(), "CREATE ROLE node LOGIN; CREATE SCHEMA AUTHORIZATION node")
	n := testnode.Start(t, pgtest.With(cluster.URL(), "user", "node"))
	n.Put("k", "x")
	traffic := func() {
		var clients sync.WaitGroup
		for c := range 20 {
			clients.Go(func() {
				for i := range 5 {
					key, value := fmt.Sprint(c, "/", i), noise(1+i*20<<10)
					n.Put(key, value)
					n.Get(testnode.Object(key)).WantValue(value)
					n.Get("/v1/objects?limit=5").Want(200)
				}
			})
		}
		clients.Wait()
		n.Get("/readyz").Want(200)
	}

	// The superuser's reserved connections let the test go on looking.
	pgtest.Exec(t, cluster.URL(), "CREATE ROLE greedy LOGIN")
	for {
		conn, err := pgx.Connect(t.Context(), pgtest.With(cluster.URL(), "user", "greedy"))
		if err != nil {
			break
		}
		defer conn.Close(context.Background())
	}
	traffic()
	equal(t, "the log names the cause", strings.Contains(n.Log(), "53300"), true)

	// Down to one connection, whichever job that had.
	pgtest.Exec(t, cluster.URL(), "ALTER ROLE node CONNECTION LIMIT 0")
	pgtest.Exec(t, cluster.URL(), `SELECT pg_terminate_backend(pid) FROM (
		SELECT pid FROM pg_stat_activity WHERE usename = 'node' ORDER BY query LIKE 'LISTEN%', backend_start OFFSET 1) surplus`)
	testnode.Eventually(t, "the node writes again", func() bool { return n.Do("PUT", "/v1/objects/k", "y").Status == 200 })
	traffic()

	pgtest.Exec(t, cluster.URL(), "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'node'")
	testnode.Eventually(t, "the node is unready", func() bool { return n.Get("/readyz").Status == 503 })
	pgtest.Exec(t, cluster.URL(), "ALTER ROLE node CONNECTION LIMIT -1")
	testnode.Eventually(t, "the node recovers", func() bool { return n.Get("/v1/objects/k").Body == "y" })
}

func TestDatabaseThatIsOnlySlowCostsNoConnection(t *testing.T) {
	t.Parallel()
	for table, ready := range map[string]int{"store": 503, "revisions": 200} {
		t.Run(table, func(t *testing.T) {
			t.Parallel()
			cluster := pgtest.NewCluster(t)
			pgtest.Exec(t, cluster.URL(), "CREATE ROLE node LOGIN; CREATE SCHEMA AUTHORIZATION node")
			n := testnode.Start(t, pgtest.With(cluster.URL(), "user", "node")+"&pool_max_conns=30")
			n.Put("k", "x")
			pgtest.Exec(t, cluster.URL(), "ALTER ROLE node CONNECTION LIMIT 0")
			release := otherSession(t, cluster.URL(), "BEGIN; LOCK node."+table)
			var reading sync.WaitGroup
			for range 10 {
				reading.Go(func() { n.Get("/v1/history/k") })
			}
			awaitSession(t, cluster.URL(), "wait_event = 'relation' AND query_start < now() - interval '500 milliseconds'")
			n.Get("/readyz").Want(ready)
			release()
			reading.Wait()
			testnode.Eventually(t, "the node recovers", func() bool { return n.Get("/v1/objects/k").Body == "x" })
			n.Put("k", "y")
		})
	}
}

func TestWriteThatTimesOutCostsNoConnection(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	n := testnode.Start(t, cluster.URL())
	n.Put("k", "x")
	loseStandby(t, cluster)
	var writing sync.WaitGroup
	writing.Go(func() { n.Do("PUT", "/v1/objects/k", "y").WantError(503, tidemark.ErrOutcomeUnknown, "standby") })
	awaitSession(t, cluster.URL(), "wait_event = 'SyncRep'")
	backend := pgtest.Value[int](t, cluster.URL(), "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	writing.Wait()

	writing.Go(func() { n.Put("k", "z") })
	awaitSession(t, cluster.URL(), fmt.Sprint("wait_event = 'SyncRep' AND query_start > now() - interval '10 s' AND pid = ", backend))
	cluster.Set("synchronous_standby_names", "")
	writing.Wait()
}

func TestReadsKeepAConnectionWhenWritesHaveTheRest(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	pgtest.Exec(t, cluster.URL(), "CREATE ROLE node LOGIN; CREATE SCHEMA AUTHORIZATION node")
	n := testnode.Start(t, pgtest.With(cluster.URL(), "user", "node"), lagging)
	n.Put("k", "x")
	pgtest.Exec(t, cluster.URL(), "ALTER ROLE node CONNECTION LIMIT 0")
	loseStandby(t, cluster)

	const uploads = 10
	answered := make(chan int, uploads)
	for range uploads {
		go func() { answered <- n.Post("/v1/blobs", "x").Status }()
	}
	awaitSession(t, cluster.URL(), "wait_event = 'SyncRep' AND query_start < now() - interval '300 milliseconds'")
	n.Get("/v1/objects/k").WantValue("x")
	equal(t, "uploads answered before the read", len(answered), 0)
	cluster.Set("synchronous_standby_names", "")
	for range uploads {
		equal(t, "status of an upload", <-answered, 201)
	}
}

func TestWritesGoOnWhenTheNotificationQueueIsFull(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	if pgtest.Major(t, cluster.URL()) < 17 {
		t.Skip("before PostgreSQL 17 the queue takes 8 GB to fill")
	}
	cluster.Set("max_notify_queue_pages", "64")
	cluster.Crash()
	cluster.Start()
	a, b := testnode.Start(t, cluster.URL()), testnode.Start(t, cluster.URL(), lagging)

	pgtest.Exec(t, cluster.URL(), "CREATE DATABASE neighbour")
	neighbour := pgtest.With(cluster.URL(), "dbname", "neighbour")
	otherSession(t, neighbour, "BEGIN; LISTEN jobs; COMMIT; BEGIN")
	conn, err := pgx.Connect(t.Context(), neighbour)
	for err == nil {
		_, err = conn.Exec(t.Context(), "SELECT pg_notify('jobs', repeat('x', 7000))")
	}
	equal(t, fmt.Sprint("the queue is full: ", err), strings.Contains(err.Error(), "54000"), true)
	defer conn.Close(t.Context())

	stream := a.Subscribe("")
	a.Put("k", "from a")
	for tid := b.Put("k", "from b"); stream.Cursor < tid; {
		stream.Next()
	}
	testnode.Eventually(t, "the log names the cause", func() bool { return strings.Contains(b.Log(), "NOTIFY queue") })
}
