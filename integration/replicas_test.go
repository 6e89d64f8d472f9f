package integration_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func eitherOf(a, b *pgtest.Cluster) string {
	return fmt.Sprintf("postgres://tidemark@127.0.0.1:%s,127.0.0.1:%s/postgres?sslmode=disable", a.Port, b.Port)
}

func TestLaggingReplicaNeverAnswersBelowMinTID(t *testing.T) {
	t.Parallel()
	primary := pgtest.NewCluster(t)
	writer := testnode.Start(t, primary.URL())
	writer.Put("k", "old")
	standby := primary.Standby()
	reader := testnode.Start(t, standby.URL(), func(s *settings.Node) { s.ReadOnly = true })
	reader.Do("PUT", "/v1/objects/k", "x").WantError(503, tidemark.ErrReadOnly)
	stream := reader.Subscribe("")

	pgtest.Exec(t, standby.URL(), "SELECT pg_wal_replay_pause()")
	testnode.Eventually(t, "replay has paused", func() bool {
		// PostgreSQL 13 pauses only when it has another record to replay.
		pgtest.Exec(t, primary.URL(), "SELECT txid_current()")
		return pgtest.Value[bool](t, standby.URL(), "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'RecoveryPause')")
	})
	tid := writer.Put("k", "new")
	reader.Get("/v1/objects/k").WantValue("old")
	for _, path := range []string{"/v1/objects/k?min_tid=", "/v1/objects?min_tid=", "/v1/invalidations?since="} {
		reader.Get(path+tid.String()).WantError(503, tidemark.ErrBehind)
	}
	pgtest.Exec(t, standby.URL(), "SELECT pg_wal_replay_resume()")
	for stream.Cursor < tid {
		stream.Next()
	}
	reader.Get("/v1/objects/k?min_tid=" + tid.String()).WantValue("new")
}

func TestFailoverToALaggingStandbyIsDetectedAsARewind(t *testing.T) {
	t.Parallel()
	primary := pgtest.NewCluster(t)
	testnode.Start(t, primary.URL()).Put("k", "kept")
	standby := primary.Standby()
	n := testnode.Start(t, eitherOf(standby, primary))
	standby.Crash()
	lost := n.Put("k", "lost")
	n.Get("/v1/objects/k").WantValue("lost")

	primary.Crash()
	standby.Start()
	standby.Promote()
	testnode.Eventually(t, "writes work again", func() bool { return n.Do("PUT", "/v1/objects/other", "x").Status/100 == 2 })
	n.Get("/v1/objects/k").WantValue("kept")
	equal(t, "reason", n.Get(since(lost)).WantError(410, tidemark.ErrVerifyRequired).Reason, tidemark.ReasonUnknownTID)
	n.Get("/v1/objects/k?known_tid="+lost.String()).WantError(410, tidemark.ErrVerifyRequired)
}

func postgresTool(t *testing.T, input []byte, program string, args ...string) []byte {
	cmd, complaints := exec.Command(filepath.Join(pgtest.DumpPrograms(t), program), args...), new(bytes.Buffer)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", program, err, complaints)
	}
	return out
}

func TestDumpOfThePrivatePostgreSQLRestoresElsewhereAndUnderALiveNode(t *testing.T) {
	t.Parallel()
	// pg_dump refuses a newer server, so the source is of its version. The target is of the version under test.
	serve := command(t, "serve", "--listen=127.0.0.1:0", "--data-dir", filepath.Join(pgtest.Dir(t), "my data"))
	serve.Env = append(os.Environ(), "PATH="+pgtest.DumpPrograms(t))
	private := startCommand(t, serve)
	large := noise(600 << 10)
	first := private.Put("k", large)
	private.Put("k", "backed up")
	dump := postgresTool(t, nil, "pg_dump", "--format=custom", private.logged("database_url="))

	managed := pgtest.NewDatabase(t)
	restore := func(flags ...string) {
		postgresTool(t, dump, "pg_restore", append(flags, "--no-owner", "--single-transaction", "--dbname", managed)...)
	}
	restore()
	n := testnode.Start(t, managed, lagging)
	equal(t, "status", n.Get("/v1/status").Body[:50], private.Get("/v1/status").Body[:50])
	n.Get("/v1/objects/k?tid=" + first.String()).WantValue(large)

	n.Put("k", "after the backup")
	n.Get("/v1/objects/k").WantValue("after the backup")
	stream := n.Subscribe("")
	restore("--clean")
	n.Get("/v1/objects/k").WantValue("backed up")
	reason, _ := stream.End()
	equal(t, "reason", reason, tidemark.ReasonUnknownTID)
	n.Put("k", "and on")
}
