package integration_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// awkwardDefaults are settings of a role or database that could each change what a node does.
var awkwardDefaults = []string{
	"default_transaction_isolation = serializable", "default_transaction_deferrable = on", "synchronous_commit = off",
	"client_encoding = LATIN1", "client_min_messages = error", "exit_on_error = on",
	"DateStyle = 'German, DMY'", "IntervalStyle = sql_standard", "TimeZone = 'Pacific/Chatham'", "extra_float_digits = -15",
	"bytea_output = escape", "array_nulls = off", "standard_conforming_strings = off", "backslash_quote = off",
	"transform_null_equals = on", "quote_all_identifiers = on", "row_security = off",
	"enable_indexscan = off", "enable_nestloop = off", "enable_tidscan = off", "jit_above_cost = 0", "plan_cache_mode = force_custom_plan",
	"work_mem = '64kB'", "temp_file_limit = 0", "lock_timeout = '100ms'",
	"plpgsql.variable_conflict = use_variable", "plpgsql.extra_errors = 'all'",
}

func alwaysRecordUse(s *settings.Node) { s.CacheUpdateInterval = 1 }

// exercise takes two nodes through every kind of statement.
func exercise(t *testing.T, a, b *testnode.Node) {
	stream, large := b.Subscribe("prefix=voted"), noise(600<<10)
	var writers sync.WaitGroup
	for w := range 6 {
		writers.Go(func() {
			for i := range 4 {
				[]*testnode.Node{a, b}[w%2].Put(fmt.Sprint("large/", w), large+fmt.Sprint(w, i))
			}
		})
	}
	writers.Wait()
	const key = `é'\"€`
	a.Do("PUT", testnode.Object(key), "\x00\xff\\", wire.HeaderIdempotencyKey, "first").Want(201)
	b.Do("PUT", testnode.Object(key), "\x00\xff\\", wire.HeaderIdempotencyKey, "first").Want(201)
	b.Do("PUT", testnode.Object(key), "x", "If-None-Match", "*", wire.HeaderIdempotencyKey, "second").Want(412)
	a.Post("/v1/transactions/"+b.Put(key, "a mistake").String()+"/undo", "").Want(200)
	b.Do("DELETE", vote(a.Client, manyWrites("aborted", 1)), "").Want(200)
	long := strings.Repeat("x", 1000)
	a.Post("/v1/commit", strings.ReplaceAll(manyWrites(long, 10_000), `"text"`, `"content_type":"text/`+long+`","text"`)).Want(200)
	for tid := b.Post(vote(a.Client, manyWrites("voted", 2))+"/commit", "").TID(); stream.Cursor < tid; {
		stream.Next()
	}
	a.Do("PUT", "/v1/cache/bodies/b?etag=1", large).Want(200)
	b.Get("/v1/cache/bodies/b?etag=1").WantValue(large)
	b.Post("/v1/cache/invalidate", `{"prefix":""}`).Want(200)
	a.Post("/v1/cache/sweep", "").Want(200)
	equal(t, "revisions", len(testnode.Decode[wire.History](b.Get("/v1/history/large/0")).Revisions), 4)

	planned := testnode.Decode[tidemark.PackReport](b.Post("/v1/pack", `{"before":"2200-01-01","dry_run":true}`))
	equal(t, "revisions packed", []int64{planned.Revisions, packAll(a.Client).Revisions}, []int64{6*3 + 2, 6*3 + 2})
	b.Get("/v1/objects/large/5").WantValue(large + "5 3")
	b.Get(testnode.Object(key)).WantValue("\x00\xff\\")
	equal(t, "listed", listKeys(b.Client, "prefix=v", func() {}), []string{"voted00000", "voted00001"})
}

func TestDefaultsOfTheDatabaseChangeNothing(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"direct", "behind a pooler"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			reach := func(c *pgtest.Cluster) string {
				if way == "direct" {
					return c.URL()
				}
				return pgbouncer(t, c, "transaction")
			}
			primary := pgtest.NewCluster(t)
			setDefaults(t, primary.URL(), awkwardDefaults...)
			database := reach(primary)
			a := testnode.Start(t, database, alwaysRecordUse)
			exercise(t, a, testnode.Start(t, database, alwaysRecordUse))
			equal(t, "keys stored as UTF-8", count(t, primary.URL(), "revisions WHERE left(key, 1) = chr(233)"), 1)
			equal(t, "warnings", strings.Contains(a.Log(), "level=WARN") || strings.Contains(a.Log(), "level=ERROR"), false)

			reader := testnode.Start(t, reach(primary.Standby()), func(s *settings.Node) { s.ReadOnly = true })
			reader.Get("/v1/objects/voted00001").WantValue("x")
			equal(t, "listed on the standby", len(listKeys(reader.Client, "prefix=large/", func() {})), 6)
		})
	}
}

func TestTimeoutsOfTheDatabaseCutNothingShort(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	patient := pgtest.With(database, "statement_timeout", "0")
	timeouts := []string{"statement_timeout = '1s'", "lock_timeout = '1s'", "idle_in_transaction_session_timeout = '1s'"}
	if pgtest.Major(t, database) >= 17 {
		timeouts = append(timeouts, "idle_session_timeout = '1s'", "transaction_timeout = '1s'")
		patient = pgtest.With(patient, "transaction_timeout", "0")
	}
	setDefaults(t, database, timeouts...)
	n := testnode.Start(t, database)

	release := otherSession(t, pgtest.With(patient, "idle_in_transaction_session_timeout", "0"), "BEGIN; SELECT lock_commits()")
	var writing sync.WaitGroup
	writing.Go(func() { n.Put("k", "x") })
	awaitSession(t, patient, "wait_event = 'advisory' AND query_start < now() - interval '2 seconds'")
	release()
	writing.Wait()
}

func TestCancelledStatementIsNotBlamedOnTheConnection(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	testnode.Start(t, database).Stop()
	otherSession(t, database, "BEGIN; LOCK cache_access")
	// A timeout in the URL is meant for Tidemark, and is kept.
	n := testnode.Start(t, pgtest.With(database, "statement_timeout", "2s"))
	n.Post("/v1/cache/sweep", "").WantError(503, tidemark.ErrUnavailable, "statement timeout")
}

func TestDatabaseMadeReadOnlyStaysSoAndIsNamed(t *testing.T) {
	t.Parallel()
	first := testnode.New(t)
	first.Put("k", "x")
	setDefaults(t, first.Database, "default_transaction_read_only = on")
	n := testnode.Start(t, first.Database)
	n.Do("PUT", "/v1/objects/k", "y").WantError(503, tidemark.ErrReadOnly, "default_transaction_read_only")
	n.Get("/v1/objects/k").WantValue("x")
}

func TestChangedSearchPathNeverMakesASecondStore(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ home, change, url, refusal string }{
		"a schema named after the role":      {change: "CREATE SCHEMA AUTHORIZATION CURRENT_USER CREATE TABLE transactions ()"},
		"another default":                    {change: "CREATE SCHEMA app; ALTER DATABASE %s SET search_path = app"},
		"a default that no longer finds it":  {home: "app", change: "ALTER DATABASE %s RESET search_path", refusal: "search_path=app"},
		"a new first schema in the URL":      {change: "CREATE SCHEMA app", url: "app,public", refusal: "search_path=public"},
		"a schema of the URL that is absent": {change: "SELECT", url: "app", refusal: "no schema"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			database := pgtest.NewDatabase(t)
			if c.home != "" {
				pgtest.Exec(t, database, "CREATE SCHEMA "+c.home)
				setDefaults(t, database, "search_path = "+c.home)
			}
			running := testnode.Start(t, database)
			running.Put("k", "x")
			pgtest.Exec(t, database, strings.ReplaceAll(c.change, "%s", pgtest.Value[string](t, database, "SELECT current_database()::text")))
			if c.url != "" {
				database = pgtest.With(database, "search_path", c.url)
			}
			next, err := testnode.TryStart(t, database)
			if (err == nil) != (c.refusal == "") || !strings.Contains(fmt.Sprint(err), c.refusal) {
				t.Fatalf("got %v, want a refusal that mentions %q", err, c.refusal)
			}
			if err == nil {
				next.Get("/v1/objects/k").WantValue("x")
				next.Put("k", "y")
				running.Get("/v1/objects/k").WantValue("y")
			}
			equal(t, "stores", count(t, database, "pg_tables WHERE tablename = 'revisions'"), 1)
		})
	}
}

func TestStoresShareADatabaseByNamingTheirSchemas(t *testing.T) {
	t.Parallel()
	first := testnode.New(t)
	first.Put("k", "first")
	pgtest.Exec(t, first.Database, `CREATE SCHEMA "it's$$Odd"`)
	second := pgtest.With(first.Database, "search_path", `"it's$$Odd"`)
	exercise(t, testnode.Start(t, second), testnode.Start(t, second))
	equal(t, "keys of the first", listKeys(first.Client, "", func() {}), []string{"k"})
}
