package pg

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

// explain runs a statement as a node would, and returns its plan and the pages it touched.
func explain(t *testing.T, s *Store, sql, args string) (plan string, pages int) {
	must(t, s.do(t.Context(), s.loads, 4*queryTimeout, func(ctx context.Context, conn *session) error {
		return conn.inTransaction(ctx, func() error {
			if _, err := conn.conn.Prepare(ctx, "explained", s.routines.resolve(sql)); err != nil {
				return err
			}
			rows, _ := conn.conn.Query(ctx, "EXPLAIN (ANALYZE, BUFFERS) EXECUTE explained("+args+")", pgx.QueryExecModeSimpleProtocol)
			lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
			if plan = strings.Join(lines, "\n"); err != nil {
				return err
			}
			return conn.conn.Deallocate(ctx, "explained")
		})
	}))
	for _, count := range regexp.MustCompile(`\d+`).FindAllString(regexp.MustCompile(`Buffers:.*`).FindString(plan), -1) {
		n, _ := strconv.Atoi(count)
		pages += n
	}
	return plan, pages
}

func TestStatementsTouchFewPagesOfAMillionRevisions(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	pgtest.Fill(t, database, 1_000_000, 10_000)
	pgtest.Exec(t, database, `INSERT INTO revisions (tid, size, space, deleted, purged, key)
		SELECT $1::bigint + i, 1, 1 + i % 3, false, false, 'cached/' || i FROM generate_series(1, 100000) i`, pgtest.FirstTID)

	middle, last := strconv.Itoa(pgtest.FirstTID+500_000), strconv.Itoa(pgtest.FirstTID+999_990)
	const rangeSQL = `SELECT answer_ranges(NULL, ARRAY[(1, 1, $1::text, $2::text, $3::bigint, $3, NULL, 256, NULL, NULL)::batch_range])`
	for name, q := range map[string]struct {
		sql, args, index string
		most             int
	}{
		"load":           {loadSQL, middle + ", 0, '{k/0000042}', '{" + Latest.String() + "}'", "revisions_pkey", 50},
		"loadbefore":     {loadSQL, middle + ", 0, '{k/0000042}', '{" + middle + "}'", "revisions_pkey", 50},
		"listing":        {listSQL, "0, 'k/00004', 'k/00004', " + middle + ", " + middle + "9, false, 50, 2050, '', '', '', ''", "revisions_pkey", 1500},
		"the last key":   {listDownSQL, "0, 'k/', 'k0', " + middle + ", " + middle + "9, false, 1, 2001, 'k/', '', ''", "revisions_pkey", 30},
		"a folder":       {listSQL, "0, '', '', " + middle + ", " + middle + "9, false, 50, 2050, '', '/', '', '0'", "revisions_pkey", 30},
		"usage":          {usageSQL, "'k/', 'k0', " + middle + ", 5000", "revisions_pkey", 10_000},
		"changed keys":   {changedSQL, "'k/', 'k0', " + middle + ", " + middle + "9, 100", "revisions_pkey", 1500},
		"a short log":    {rangeSQL, "'k/', 'k0', " + last, "", 1500},
		"a long log":     {rangeSQL, "'none/', 'none0', " + middle, "", 1500},
		"a snapshot":     {scanSQL, "'k/0005000', 'k0', " + middle + ", 500, 65536, 262144", "revisions_pkey", 1500},
		"values":         {exactSQL, "ARRAY['k/0000007'], ARRAY[" + middle + "], 65536, 262144", "revisions_pkey", 20},
		"replay":         {logSQL, middle + ", 1000, 1000000", "transactions_pkey", 1500},
		"a dry run":      {dryRunSQL, "'k/0005000', 0, " + middle + ", 2000", "revisions_pkey", 5000},
		"an eviction":    {cacheHeadsSQL, "2, 'cached/5', 1, 1000", "revisions_pkey", 10_000},
		"a sweep":        {`SELECT free_cache_revisions($1, $2, $3)`, "2, 'cached/5', 0", "", 5000},
		"trimming a log": {`SELECT trim_log($1, $2, $3)`, "100, 0, " + Latest.String(), "", 5000},
	} {
		plan, pages := explain(t, s, q.sql, q.args)
		if !strings.Contains(plan, q.index) || strings.Contains(plan, "Seq Scan") || pages == 0 || pages > q.most || name == "replay" && strings.Contains(plan, "revisions") {
			t.Errorf("%s touches %d pages:\n%s", name, pages, plan)
		}
	}
}

func TestReadersOfAKeyThatManyVotesReadLookAtItsLocksOnce(t *testing.T) {
	t.Parallel()
	s := open(t, pgtest.NewDatabase(t))
	var votes []*submission
	for range 300 {
		votes = append(votes, vote(check("k", IsCurrent, 0)))
	}
	send(t, s, votes...)
	_, pages := explain(t, s, `SELECT answer_locked(NULL, NULL, ARRAY(SELECT (i, true, 0, 'exists', 0, 'k', 0, NULL, 1, false, NULL, NULL)::batch_check
		FROM generate_series(1, $1::int) i), NULL)`, "2000")
	if pages == 0 || pages > 2000 {
		t.Errorf("it touches %d pages", pages)
	}
}

// Plans are kept, and are often made while a table is empty.
func TestCommitBesideALargeVoteLooksOnlyAtItsOwnKeys(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	send(t, s, vote(put("first")))
	pgtest.Exec(t, database, "VACUUM ANALYZE")
	rival := func() int {
		_, pages := explain(t, s, `SELECT answer_locked(NULL, ARRAY(SELECT (1, 0, 'z' || i, false, false, 0, '', '', '', 0, 0)::batch_write
			FROM generate_series(1, $1::int) i), NULL, NULL)`, "100")
		return pages
	}
	rival()
	large := vote()
	for i := range 10_000 {
		large.Writes = append(large.Writes, put(tidemark.Key(strconv.Itoa(i))))
	}
	send(t, s, large)
	if pages := rival(); pages == 0 || pages > 2000 {
		t.Errorf("it touches %d pages", pages)
	}
}

func TestCommitBesideVotesOfManyRangesLooksAtFewOfThem(t *testing.T) {
	t.Parallel()
	s := open(t, pgtest.NewDatabase(t))
	for v := range 10 {
		many := vote()
		for i := range maxRanges {
			many.Ranges = append(many.Ranges, since(fmt.Sprintf("r/%03d/%d/", i, v), 0))
		}
		send(t, s, many)
	}
	const sql = `SELECT answer_range_locks(NULL, ARRAY[(1, 0, $1::text, false, false, 0, '', '', '', 0, 0)::batch_write], NULL, NULL)`
	explain(t, s, sql, "'r/500'")
	if _, pages := explain(t, s, sql, "'r/500'"); pages == 0 || pages > 200 {
		t.Errorf("it touches %d pages", pages)
	}
}
