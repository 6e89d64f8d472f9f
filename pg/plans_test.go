package pg

import (
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func TestReadsUseIndexesOnAMillionRevisions(t *testing.T) {
	database := pgtest.NewDatabase(t)
	store, err := Open(t.Context(), Config{URL: database})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	pgtest.Fill(t, database, 1_000_000, 10_000)
	// A plain connection plans as one behind a pooler does, with none of the node's settings.
	plain, err := pgx.Connect(t.Context(), database)
	if err != nil {
		t.Fatal(err)
	}
	defer plain.Close(t.Context())
	tuned, err := store.pool.Acquire(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer tuned.Release()

	middle := strconv.Itoa(pgtest.FirstTID + 500_000)
	for name, q := range map[string]struct{ sql, args, index string }{
		"load":       {loadSQL, middle + ", 0, '{k/0000042}', '{" + Latest.String() + "}'", "revisions_pkey"},
		"loadbefore": {loadSQL, middle + ", 0, '{k/0000042}', '{" + middle + "}'", "revisions_pkey"},
		"listing":    {listSQL, "0, 'k/00004', 'k/00004', " + middle + ", " + middle + "9, false, 50", "revisions_pkey"},
		"replay":     {logSQL, middle + ", 1000, 1000000", "transactions_pkey"},
	} {
		for _, conn := range []*pgx.Conn{plain, tuned.Conn()} {
			if _, err := conn.Prepare(t.Context(), name, q.sql); err != nil {
				t.Fatal(err)
			}
			rows, _ := conn.Query(t.Context(), "EXPLAIN (ANALYZE, BUFFERS) EXECUTE "+name+"("+q.args+")", pgx.QueryExecModeSimpleProtocol)
			lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
			if err != nil {
				t.Fatal(err)
			}
			plan := strings.Join(lines, "\n")
			pages := 0
			for _, count := range regexp.MustCompile(`\d+`).FindAllString(regexp.MustCompile(`Buffers:.*`).FindString(plan), -1) {
				n, _ := strconv.Atoi(count)
				pages += n
			}
			if !strings.Contains(plan, "using "+q.index) || regexp.MustCompile(`Seq Scan on (revisions|transactions)`).MatchString(plan) ||
				pages == 0 || pages > 1500 || name == "replay" && strings.Contains(plan, "revisions") {
				t.Errorf("%s touches %d pages:\n%s", name, pages, plan)
			}
		}
	}
}
