package faults_test

import (
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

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

func kill(s *system, n *node) (mend func()) {
	n.kill()
	return func() { s.start(n) }
}

func suspend(_ *system, n *node) (mend func()) {
	_ = n.cmd.Process.Signal(syscall.SIGSTOP)
	return func() { _ = n.cmd.Process.Signal(syscall.SIGCONT) }
}

// inMidCommit strikes whichever node has the commit lock and has begun to write,
// and requires that the next node can commit before the fault is mended.
func inMidCommit(strike func(*system, *node) func()) func(*system, *node) func() {
	return func(s *system, _ *node) func() {
		ctx := s.t.Context()
		gate, err := pgx.Connect(ctx, s.primary.URL())
		if err == nil {
			defer gate.Close(ctx)
			_, err = gate.Exec(ctx, `BEGIN; LOCK witness IN SHARE MODE`)
		}
		if err != nil {
			s.t.Fatal(err)
		}
		var victim int
		testnode.Eventually(s.t, "a commit is held up", func() bool {
			victim = pgtest.Value[int](s.t, s.primary.URL(), `SELECT coalesce(max(right(application_name, 1)::int), -1)
				FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE relation = 'witness'::regclass AND NOT granted AND application_name LIKE 'node_'`)
			return victim >= 0
		})
		mend := strike(s, s.nodes[victim])
		if _, err := gate.Exec(ctx, `ROLLBACK`); err != nil {
			s.t.Error(err)
		}
		if next := s.nodes[(victim+1)%len(s.nodes)]; !next.commits() {
			s.t.Error("a node that failed in mid-commit holds up another")
		}
		return mend
	}
}

func setClock(by time.Duration) func(*system, *node) func() {
	return func(s *system, _ *node) func() {
		skew := func() int64 { return pgtest.Value[int64](s.t, s.primary.URL(), "SELECT at - elapsed FROM lease_clock") }
		before := skew()
		pgtest.SetClock(s.t, s.primary.URL(), by)
		return func() {
			// A jump that is taken back before any node has looked cannot be found.
			testnode.Eventually(s.t, "a node has found the jump", func() bool { return skew() != before })
			pgtest.SetClock(s.t, s.primary.URL(), 0)
		}
	}
}

var faults = []fault{
	{"kill -9", kill},
	{"kill -9 in mid-commit", inMidCommit(kill)},
	{"SIGSTOP", suspend},
	{"SIGSTOP in mid-commit", inMidCommit(suspend)},
	{"PostgreSQL stopped", func(s *system, _ *node) func() {
		s.primary.Crash()
		return s.primary.Start
	}},
	{"backends killed", func(s *system, _ *node) func() {
		s.sql(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name LIKE 'node_'`)
		return func() {}
	}},
	{"clock set back", setClock(-time.Hour)},
	{"clock set forward", setClock(time.Hour)},
	{"disk full", func(s *system, _ *node) func() {
		s.sql(`INSERT INTO disk_is_full DEFAULT VALUES`)
		return func() { s.sql(`DELETE FROM disk_is_full`) }
	}},
	onProxies("clients cut off", testproxy.Refuse, front),
	onProxies("clients delayed", testproxy.Hold, front),
	onProxies("clients silently dropped", testproxy.Drop, front),
	onProxies("replies to clients lost", testproxy.LoseReplies, front),
	onProxies("database cut off", testproxy.Refuse, back),
	onProxies("database delayed", testproxy.Hold, back),
	onProxies("database silently dropped", testproxy.Drop, back),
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
