package pg

import (
	"os"
	"reflect"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// open returns a store that is closed when the test ends.
func open(t testing.TB, database string) *Store {
	t.Helper()
	s, err := Open(t.Context(), Config{URL: database})
	must(t, err)
	t.Cleanup(s.Close)
	return s
}
