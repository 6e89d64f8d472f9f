package integration_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// pgbouncer returns the URL of a PgBouncer in front of a cluster, which hands its connections out in turn.
func pgbouncer(t *testing.T, cluster *pgtest.Cluster, mode string) string {
	program, port, config := testnode.Require(t, "pgbouncer"), pgtest.FreePort(t), filepath.Join(pgtest.Dir(t), "pgbouncer.ini")
	equal(t, "write the configuration", os.WriteFile(config, fmt.Appendf(nil, `[databases]
postgres = host=127.0.0.1 port=%s user=tidemark
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = %s
server_round_robin = 1
`, cluster.Port, port, mode), 0o644), nil)
	serveOn(t, port, unprivileged(t, program, config))
	return strings.Replace(cluster.URL(), cluster.Port, port, 1)
}

func TestWorksBehindPgBouncerInTransactionModeAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	for name, params := range map[string]string{
		"a plain URL": "", "a way of querying": "&default_query_exec_mode=cache_describe", "a schema and a timeout": "&search_path=own&statement_timeout=60s",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := pgtest.NewCluster(t)
			pgtest.Exec(t, cluster.URL(), "CREATE SCHEMA own")
			pooled := pgbouncer(t, cluster, "transaction")
			startTogether(t, pooled+params)
			packAll(testnode.Start(t, pooled+params).Client)
			exercise(t, testnode.Start(t, pooled+params), testnode.Start(t, pooled+params))

			// Twice round the pooler's twenty connections.
			for range 40 {
				equal(t, "what another client inherits", pgtest.Value[string](t, pooled+"&default_query_exec_mode=exec", `SELECT concat(
					(SELECT string_agg(name, ' ') FROM pg_settings WHERE source = 'session' AND name !~ '^(application_name|client_encoding|transaction_isolation)$'),
					(SELECT string_agg(name, ' ') FROM pg_prepared_statements), (SELECT string_agg(name, ' ') FROM pg_listening_channels() name))`), "")
			}
		})
	}
}

func TestSessionPoolerThatIsDeclaredPassesNotifications(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	pooled := pgbouncer(t, cluster, "session") + "&pooler=session"
	stream := testnode.Start(t, pooled, func(s *settings.Node) { s.PollInterval = time.Hour }).Subscribe("")
	awaitSession(t, cluster.URL(), "query LIKE 'LISTEN%'")
	for tid := testnode.Start(t, pooled, lagging).Put("k", "x"); stream.Cursor < tid; {
		stream.Next()
	}
}

// A pooler leaves no way to lift the timeout from a procedure that commits by itself.
func TestTimeoutThatCutsTheWaitBehindAPoolerIsNoAcknowledgement(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	setDefaults(t, cluster.URL(), "statement_timeout = '2s'")
	n := testnode.Start(t, pgbouncer(t, cluster, "transaction"))
	loseStandby(t, cluster)
	n.Do("PUT", "/v1/objects/k", "x").WantError(503, tidemark.ErrOutcomeUnknown, "standby")
}
