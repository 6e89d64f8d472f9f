package release_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestFinishedUpgradeLeavesTheCheckedInSchema(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database := pgtest.NewDatabase(t)
	old := released.serve(t, "--database-url", database)
	old.Put("k", "released")
	upgraded := current.serve(t, "--database-url", database)

	equal(t, "output", current.run(t, "finish-upgrade", "--database-url", database), "dropped 12 routines of other releases")
	want, err := os.ReadFile("../../pg/schema.sql")
	must(t, err)
	equal(t, "the schema", pgtest.Schema(t, database), string(want))

	// A released node that was overlooked fails, and does no harm.
	equal(t, "its write fails", old.Do("PUT", "/v1/objects/k", "overlooked").Status/100, 5)
	upgraded.Get("/v1/objects/k").WantValue("released")
	upgraded.Put("k", "current")
}

func TestNodesUpgradeTogetherWhileADumpRuns(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database := pgtest.NewDatabase(t)
	released.serve(t, "--database-url", database).Put("k", "x")

	// This has the locks of pg_dump. It also keeps the nodes waiting until each has seen the old version.
	dump, err := pgx.Connect(t.Context(), database)
	must(t, err)
	defer dump.Close(context.Background())
	tables := pgtest.Value[string](t, database, `SELECT string_agg(tablename, ',') FROM pg_tables WHERE schemaname = 'public'`)
	_, err = dump.Exec(t.Context(), "BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK "+tables+" IN ACCESS SHARE MODE; SELECT pg_advisory_lock(1953066341, 0)")
	must(t, err)

	const nodes = 3
	var starting sync.WaitGroup
	defer starting.Wait()
	for range nodes {
		starting.Go(func() { current.serve(t, "--database-url", database).Get("/v1/objects/k").WantValue("x") })
	}
	testnode.Eventually(t, "all wait for their turn", func() bool {
		return pgtest.Value[int](t, database, `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`) == nodes
	})
	_, err = dump.Exec(t.Context(), "SELECT pg_advisory_unlock_all()")
	must(t, err)
}

func TestReleasedNodesSweepNoLongerDropsRevisions(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database := pgtest.NewDatabase(t)
	old := released.serve(t, "--database-url", database)
	// This migrates, and unlike a node does not sweep.
	current.run(t, "token", "list", "--database-url", database)
	old.Do("DELETE", "/v1/cache/bodies/k?purge=true", "").Want(200)
	left := func(sweeper *node) int {
		sweeper.Post("/v1/cache/sweep", "").Want(200)
		return pgtest.Value[int](t, database, "SELECT count(*) FROM revisions")
	}
	equal(t, "markers left by the released node", left(old), 1)
	equal(t, "markers left by the new one", left(current.serve(t, "--database-url", database)), 0)
}

func TestReleasedDumpRestoresOverAnUpgradedStore(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database, file := pgtest.NewDatabase(t), filepath.Join(t.TempDir(), "dump")
	tool := func(program string, args ...string) ([]byte, error) {
		return exec.Command(filepath.Join(pgtest.DumpPrograms(t), program), append(args, "--dbname", database)...).CombinedOutput()
	}
	old := released.serve(t, "--database-url", database, patient)
	old.Put("k", "first")
	old.Put("k", "backed up")
	voted := vote(old.Client, `{"writes":[{"key":"voted","text":"x"}]}`)
	if out, err := tool("pg_dump", "--format=custom", "--file", file); strings.Contains(string(out), "version mismatch") {
		t.Skip("the installed pg_dump is older than the server")
	} else if err != nil {
		t.Fatalf("%v: %s", err, out)
	}

	// The pack leaves a mark that is ahead of the dump.
	live := current.serve(t, "--database-url", database, impatient)
	pack(live.Client, live.Put("k", "lost")+1)
	current.run(t, "finish-upgrade", "--database-url", database)
	if out, err := tool("pg_restore", "--clean", "--if-exists", "--single-transaction", file); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for i, c := range []testnode.Client{live.Client, current.serve(t, "--database-url", database, impatient).Client} {
		c.Get("/v1/objects/k").WantValue("backed up")
		c.Do("PUT", "/v1/objects/voted", "rival").WantError(503, tidemark.ErrLocked)
		c.Put(fmt.Sprint("other", i), "x")
	}
	equal(t, "revisions packed", pack(live.Client, live.Post(voted+"/commit", "").TID()).Revisions, 1)
}

func TestRoleThatOwnsNothingWritesAfterTheUpgradeToo(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	owner := pgtest.NewCluster(t).URL()
	released.run(t, "token", "list", "--database-url", owner)
	pgtest.Exec(t, owner, "CREATE ROLE node LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO node")
	current.run(t, "token", "list", "--database-url", owner)

	n := current.serve(t, "--database-url", pgtest.With(owner, "user", "node"))
	n.Put("k", "x")
	n.Post(vote(n.Client, `{"writes":[{"key":"k","text":"y"}]}`)+"/commit", "").Want(200)
}

func TestUpgradeDoesNotMisreadKeysWrittenUnderAnotherEncoding(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	database := pgtest.NewDatabase(t, "ENCODING 'UTF8'")
	pgtest.Exec(t, database, "ALTER DATABASE "+pgtest.Value[string](t, database, "SELECT current_database()::text")+" SET client_encoding = LATIN1")
	released.serve(t, "--database-url", database).Put("é", "x")

	_, err := output(scratch, string(current), "token", "list", "--database-url", database)
	equal(t, fmt.Sprint("the remedy in ", err), strings.Contains(fmt.Sprint(err), "client_encoding=LATIN1"), true)
	upgraded := current.serve(t, "--database-url", pgtest.With(database, "client_encoding", "LATIN1"))
	upgraded.Get(testnode.Object("é")).WantValue("x")
	upgraded.Do("PUT", testnode.Object("é"), "y").Want(200)
}
