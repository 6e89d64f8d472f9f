package integration_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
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

// PgBouncer 1.18 exits if the sender of a cancel request hangs up before it does.
func TestClientsThatHangUpHarmNeitherThePoolerNorOtherRequests(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	n := testnode.Start(t, pgbouncer(t, cluster, "transaction"))
	n.Put("k", "x")
	const waiting = "pg_stat_activity WHERE wait_event = 'relation'"
	for range 5 {
		release := otherSession(t, cluster.URL(), "BEGIN; LOCK revisions")
		ctx, hangUp := context.WithCancel(t.Context())
		var asking sync.WaitGroup
		asking.Go(func() {
			request, _ := http.NewRequestWithContext(ctx, http.MethodGet, n.URL+"/v1/history/k", nil)
			if response, err := n.HTTP.Do(request); err == nil {
				t.Error("answered", response.Status, response.Body.Close())
			}
		})
		awaitSession(t, cluster.URL(), "wait_event = 'relation' AND query LIKE '%description%'")
		backend := pgtest.Value[int](t, cluster.URL(), "SELECT pid FROM "+waiting+" AND query LIKE '%description%'")
		hangUp()
		asking.Wait()
		awaitSession(t, cluster.URL(), fmt.Sprint("pid = ", backend, " AND query NOT LIKE '%description%'"))
		release()
		n.Get("/v1/history/k").Want(200)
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
