package faults_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/pgtest"
	"github.com/tidemark-db/tidemark/internal/testnode"
	"github.com/tidemark-db/tidemark/internal/testproxy"
)

// system is three node processes on a PostgreSQL with a synchronous standby, with a proxy on each side of each node.
type system struct {
	t                *testing.T
	binary           string
	primary, standby *pgtest.Cluster
	nodes            [3]*node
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
			"--database-url", fmt.Sprintf("postgres://tidemark@%s,%s/postgres?sslmode=disable", n.back[0].Address(), n.back[1].Address())}
		s.nodes[i] = n
		s.start(n)
		t.Cleanup(func() {
			if n.kill(); t.Failed() {
				t.Logf("node %d:\n%s", i, &n.log)
			}
		})
	}
	// The witness is a copy of every object revision, made in its own transaction, that no pack touches.
	s.sql(`CREATE TABLE witness (tid bigint PRIMARY KEY, key text, value bytea);
		CREATE TABLE disk_is_full ();
		CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF EXISTS (SELECT FROM disk_is_full) THEN RAISE disk_full; END IF;
			INSERT INTO witness VALUES (NEW.tid, NEW.key, NEW.value);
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
	_ = n.cmd.Process.Kill()
	_ = n.cmd.Wait()
}

func (s *system) sql(statements string) { pgtest.Exec(s.t, s.primary.URL(), statements) }

// witnessed returns the revisions after a tid.
func (s *system) witnessed(after tidemark.TID) []revision {
	conn, err := pgx.Connect(context.Background(), s.primary.URL())
	if err != nil {
		s.t.Fatal(err)
	}
	defer conn.Close(context.Background())
	rows, _ := conn.Query(context.Background(), `SELECT tid, key, convert_from(value, 'UTF8') FROM witness WHERE tid > $1 ORDER BY tid`, int64(after))
	log, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (r revision, err error) {
		err = row.Scan(&r.tid, &r.key, &r.value)
		return r, err
	})
	if err != nil {
		s.t.Fatal(err)
	}
	return log
}

// A fault is injected into one node or into the database, and returns what mends it.
type fault struct {
	name   string
	inject func(*system, *node) (mend func())
}

func onProxies(name string, f testproxy.Fault, pick func(*node) []*testproxy.Proxy) fault {
	return fault{name, func(_ *system, n *node) func() {
		set := func(f testproxy.Fault) {
			for _, proxy := range pick(n) {
				proxy.Set(f)
			}
		}
		set(f)
		return func() { set(testproxy.None) }
	}}
}

func front(n *node) []*testproxy.Proxy { return []*testproxy.Proxy{n.front} }
func back(n *node) []*testproxy.Proxy  { return n.back[:] }

var faults = []fault{
	{"kill -9", func(s *system, n *node) func() {
		n.kill()
		return func() { s.start(n) }
	}},
	{"SIGSTOP", func(_ *system, n *node) func() {
		_ = n.cmd.Process.Signal(syscall.SIGSTOP)
		return func() { _ = n.cmd.Process.Signal(syscall.SIGCONT) }
	}},
	{"PostgreSQL stopped", func(s *system, _ *node) func() {
		s.primary.Crash()
		return s.primary.Start
	}},
	{"backends killed", func(s *system, _ *node) func() {
		s.sql(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'tidemark'`)
		return func() {}
	}},
	{"clock set back", func(s *system, _ *node) func() {
		s.sql(`ALTER FUNCTION clock_tid RENAME TO true_clock; CREATE FUNCTION clock_tid() RETURNS bigint LANGUAGE sql AS 'SELECT true_clock() - 3600000000'`)
		return func() { s.sql(`DROP FUNCTION clock_tid; ALTER FUNCTION true_clock RENAME TO clock_tid`) }
	}},
	{"disk full", func(s *system, _ *node) func() {
		s.sql(`INSERT INTO disk_is_full DEFAULT VALUES`)
		return func() { s.sql(`DELETE FROM disk_is_full`) }
	}},
	onProxies("clients cut off", testproxy.Refuse, front),
	onProxies("clients unheard", testproxy.Hold, front),
	onProxies("replies to clients lost", testproxy.LoseReplies, front),
	onProxies("database cut off", testproxy.Refuse, back),
	onProxies("database unheard", testproxy.Hold, back),
	onProxies("replies from the database lost", testproxy.LoseReplies, back),
}

// promote is the last fault that a system can take.
var promote = fault{"synchronous standby promoted", func(s *system, _ *node) func() {
	s.primary.Crash()
	return func() {
		s.standby.Promote()
		s.primary = s.standby
	}
}}

// length is how long a fault lasts: mostly a delay, and now and then past every timeout.
func length(rng *rand.Rand, long bool) time.Duration {
	if long && rng.IntN(6) == 0 {
		return 6 * time.Second
	}
	return time.Duration(100+rng.IntN(400)) * time.Millisecond
}
