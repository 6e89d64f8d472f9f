package pg

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

var update = flag.Bool("update", false, "rewrite schema.sql")

func TestFreshDatabaseHasTheCheckedInSchema(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	open(t, database)
	got := pgtest.Schema(t, database)
	if *update {
		must(t, os.WriteFile("schema.sql", []byte(got), 0o644))
	}
	want, err := os.ReadFile("schema.sql")
	must(t, err)
	equal(t, "the schema", got, string(want))
}

func TestNamesAreTheSameInGoAndSQL(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	labels := func(enum string) []string {
		return slices.Sorted(slices.Values(pgtest.Value[[]string](t, database, s.routines.resolve("SELECT enum_range(NULL::"+enum+")::text[]"))))
	}
	equal(t, "tests", labels("check_test"), slices.Sorted(maps.Values(testNames)))
	equal(t, "kinds", fmt.Sprint(labels("submission_kind")), fmt.Sprint([]kind{kindCheck, kindCommit, kindFinish, kindRecall, kindUndo, kindVote}))
	for _, name := range labels("commit_outcome") {
		a := answer{Outcome: outcome(name), Failures: []int64{0, 0}}
		if err := a.refusal(&submission{Commit: Commit{Checks: make([]Check, 1)}}); strings.Contains(fmt.Sprint(err), "with the outcome") {
			t.Error(err)
		}
	}
	for _, space := range spaces {
		equal(t, string(space), pgtest.Value[int16](t, database, s.routines.resolve("SELECT space_number($1)"), string(space)), spaceNumber(space))
	}
}

func TestEachRoutineHasAFileOfItsName(t *testing.T) {
	for file, text := range newRoutines("s").sources {
		if defined := definedIn(text); file != typesFile && (len(defined) != 1 || defined[0] != file) {
			t.Errorf("%s.sql defines %v", file, defined)
		}
	}
}

func commitOne(t *testing.T, s *Store) {
	t.Helper()
	_, err := s.Commit(t.Context(), Commit{Writes: []Write{put("k")}, Checks: []Check{{tidemark.Objects, "k", NotAfter, Latest}}})
	must(t, err)
}

func TestRoutinesAreInstalledOnlyWhenTheyDiffer(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	versions := func() []string {
		return pgtest.Value[[]string](t, database, `SELECT array_agg(xmin::text ORDER BY proname) FROM pg_proc WHERE pronamespace = 'public'::regnamespace`)
	}
	before := versions()
	open(t, database)
	equal(t, "after another start", versions(), before)

	pgtest.Exec(t, database, s.routines.resolve(`CREATE OR REPLACE FUNCTION space_number(space text) RETURNS smallint LANGUAGE sql AS 'SELECT 9::smallint'`))
	open(t, database)
	equal(t, "the number of objects", pgtest.Value[int](t, database, s.routines.resolve(`SELECT space_number('objects')`)), 0)
}

// A restore or a promotion does this under a running node.
func TestNodeGoesOnWhenItsRoutinesVanishOrAreMadeAnew(t *testing.T) {
	t.Parallel()
	for _, params := range []string{"", "transaction"} {
		database := pgtest.NewDatabase(t)
		s := open(t, pgtest.With(database, "pooler", params))
		dropAll := func() {
			pgtest.Exec(t, database, `DO $$ BEGIN
				EXECUTE (SELECT 'DROP ROUTINE ' || string_agg(oid::regprocedure::text, ',') FROM pg_proc WHERE proname ~ '`+suffixPattern+`');
				EXECUTE (SELECT 'DROP TYPE ' || string_agg(typname, ',') FROM pg_type WHERE typname ~ '^[a-z].*`+suffixPattern+`');
				END $$`)
		}
		commitOne(t, s)
		dropAll()
		commitOne(t, s)
		dropAll()
		open(t, database)
		commitOne(t, s)
		dropAll()
		must(t, s.Collect(t.Context()))
		equal(t, "commits", pgtest.Value[int](t, database, "SELECT count(*) FROM transactions"), 3)
	}
}

func TestTwoReleasesRunSideBySideUntilTheUpgradeIsFinished(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	this := open(t, database)
	fresh := pgtest.Schema(t, database)

	other := open(t, database)
	other.Close()
	other.routines = newRoutines(this.routines.schema)
	other.routines.suffix = "_r00000000"
	other.routines.sources["commit_batch"] = strings.Replace(other.routines.sources["commit_batch"], "BEGIN\n", "BEGIN\n RAISE 'another release';", 1)
	must(t, other.installRoutines(t.Context()))
	commitOne(t, this)

	dropped, err := this.FinishUpgrade(t.Context())
	must(t, err)
	equal(t, "routines dropped", dropped, len(this.routines.sources)-1)
	equal(t, "the schema", pgtest.Schema(t, database), fresh)
	commitOne(t, this)
}

// A restore that is not one transaction passes through this state.
func TestRunningNodeMakesNoNewStoreWhenItsTablesVanish(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	pgtest.Exec(t, database, `DROP SCHEMA public CASCADE; CREATE SCHEMA public`)
	_, committing := s.Commit(t.Context(), Commit{Writes: []Write{put("k")}})
	_, following := s.Follow(t.Context(), 0)
	equal(t, "both fail", committing != nil && following != nil, true)
	equal(t, "tables and routines", pgtest.Value[int](t, database, `SELECT (SELECT count(*) FROM pg_class WHERE relnamespace = 'public'::regnamespace)
		+ (SELECT count(*) FROM pg_proc WHERE pronamespace = 'public'::regnamespace)`), 0)
}
