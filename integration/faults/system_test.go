package faults_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

// system is three node processes on a PostgreSQL with a synchronous standby, with a proxy on each side of each node.
type system struct {
	t                *testing.T
	binary           string
	primary, standby *pgtest.Cluster
	nodes            [3]*node
	// promised holds the promises of the epochs so far.
	promised []promise
}

type node struct {
	// direct bypasses the proxy.
	direct testnode.Client
	front  *testproxy.Proxy
	// back has a proxy for each of the two servers.
	back [2]*testproxy.Proxy
	args []string
	cmd  *exec.Cmd
	log  testnode.Log
}

func build(t *testing.T) string {
	dir := t.TempDir()
	if out, err := exec.Command("go", "build", "-o", dir, "../../cmd/tidemark").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return filepath.Join(dir, "tidemark")
}

func newSystem(t *testing.T, binary string) *system {
	s := &system{t: t, binary: binary, primary: pgtest.NewCluster(t)}
	s.standby = s.primary.Standby()
	s.primary.Set("synchronous_standby_names", "*")
	for i := range s.nodes {
		address := "127.0.0.1:" + pgtest.FreePort(t)
		n := &node{direct: testnode.Dial(t, "http://"+address), front: testproxy.New(t, "tcp", address)}
		n.back = [2]*testproxy.Proxy{testproxy.New(t, "tcp", "127.0.0.1:"+s.primary.Port), testproxy.New(t, "tcp", "127.0.0.1:"+s.standby.Port)}
		n.args = []string{"serve", "--listen", address, "--heartbeat-interval=1s", "--cache-sweep-interval=2s",
			"--database-url", fmt.Sprintf("postgres://tidemark@%s,%s/postgres?sslmode=disable&application_name=node%d", n.back[0].Address(), n.back[1].Address(), i)}
		s.nodes[i] = n
		t.Cleanup(func() {
			if n.kill(); t.Failed() {
				t.Logf("node %d:\n%s", i, &n.log)
			}
		})
		s.start(n)
	}
	// The witness is a copy of every object revision, made in its own transaction, that no pack touches.
	s.sql(`CREATE TABLE witness (tid bigint, key text, value bytea, made timestamptz, PRIMARY KEY (tid, key));
		CREATE TABLE disk_is_full ();
		CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF EXISTS (SELECT FROM disk_is_full) THEN RAISE disk_full; END IF;
			INSERT INTO witness VALUES (NEW.tid, NEW.key, coalesce(NEW.value, ''), clock_timestamp());
			RETURN NULL;
		END $$;
		CREATE TRIGGER witness AFTER INSERT ON revisions FOR EACH ROW WHEN (NEW.space = 0) EXECUTE FUNCTION witness()`)
	return s
}

func (s *system) start(n *node) {
	n.cmd = exec.Command(s.binary, n.args...)
	n.cmd.Stderr = &n.log
	if err := n.cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.awaitReady(n)
}

func (s *system) awaitReady(n *node) {
	testnode.Eventually(s.t, "the node is ready", func() bool { return n.direct.Get("/readyz").Status == 200 })
}

func (n *node) kill() {
	if n.cmd.Process != nil {
		_ = n.cmd.Process.Kill()
		_ = n.cmd.Wait()
	}
}

// commits reports whether the node can make a commit, one that no checker sees.
func (n *node) commits() bool {
	return n.direct.Do("PUT", "/v1/cache/bodies/k?etag="+rand.Text(), "").Status == 200
}

func (s *system) sql(statements string) { pgtest.Exec(s.t, s.primary.URL(), statements) }

// witnessed returns the revisions after one tid, up to another.
func (s *system) witnessed(after, last tidemark.TID) []revision {
	conn, err := pgx.Connect(context.Background(), s.primary.URL())
	if err != nil {
		s.t.Fatal(err)
	}
	defer conn.Close(context.Background())
	rows, _ := conn.Query(context.Background(), `SELECT tid, key, convert_from(value, 'UTF8'), made FROM witness WHERE tid > $1 AND tid <= $2 ORDER BY tid`,
		int64(after), int64(last))
	log, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (r revision, err error) {
		err = row.Scan(&r.tid, &r.key, &r.value, &r.made)
		return r, err
	})
	if err != nil {
		s.t.Fatal(err)
	}
	return log
}
