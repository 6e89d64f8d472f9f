package integration_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// otherSession runs SQL as another program would, and stays connected until the test ends or leave is called.
func otherSession(t testing.TB, database, sql string) (leave func()) {
	t.Helper()
	conn, err := pgx.Connect(context.Background(), pgtest.With(database, "application_name", "other"))
	if err == nil {
		_, err = conn.Exec(context.Background(), sql)
	}
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	leave = func() { _ = conn.Close(context.Background()) }
	t.Cleanup(leave)
	return leave
}

// holdSnapshot keeps dead rows from being cleaned up, as pg_dump does.
func holdSnapshot(t testing.TB, database string) (release func()) {
	return otherSession(t, database, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM store, schema_migrations, revisions, prepared_locks")
}

// setDefaults changes what new sessions of a database begin with.
func setDefaults(t testing.TB, database string, settings ...string) {
	sql, name := "", pgtest.Value[string](t, database, "SELECT current_database()::text")
	for _, setting := range settings {
		sql += fmt.Sprintf("ALTER DATABASE %s SET %s;", name, setting)
	}
	pgtest.Exec(t, database, sql)
}

// awaitSession waits until a session of the database meets a condition on pg_stat_activity.
func awaitSession(t testing.TB, database, condition string) {
	t.Helper()
	testnode.Eventually(t, "a session has "+condition, func() bool {
		return count(t, database, "pg_stat_activity WHERE datname = current_database() AND "+condition) > 0
	})
}
