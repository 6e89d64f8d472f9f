// Package integration_test tests whole nodes through HTTP, on real PostgreSQL.
package integration_test

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	removeBinary()
	// golang-migrate abandons the files it has read ahead when a migration fails.
	if err := goleak.Find(goleak.IgnoreAnyFunction("github.com/golang-migrate/migrate/v4.(*Migration).Buffer")); err != nil && code == 0 {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %.600s\nwant %.600s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

func toJSON[T any](value T) string {
	data, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return string(data)
}

// twoNodes starts two nodes on one new database.
func twoNodes(t testing.TB, options ...testnode.Option) (a, b *testnode.Node) {
	a = testnode.New(t, options...)
	return a, testnode.Start(t, a.Database, options...)
}

func tids(transactions []tidemark.Transaction) (all []tidemark.TID) {
	for _, t := range transactions {
		all = append(all, t.TID)
	}
	return all
}

// manyWrites is the body of a commit that writes n keys.
func manyWrites(prefix string, n int) string {
	writes := make([]string, n)
	for i := range writes {
		writes[i] = fmt.Sprintf(`{"key":"%s%05d","text":"x"}`, prefix, i)
	}
	return `{"writes":[` + strings.Join(writes, ",") + `]}`
}

// wholeLog reads the log a page at a time, oldest first, as invalidations.
func wholeLog(c testnode.Client) (log []tidemark.Transaction) {
	for cursor := ""; ; {
		page := testnode.Decode[wire.Log](c.Get("/v1/transactions?order=asc&limit=97" + cursor))
		for _, entry := range page.Transactions {
			log = append(log, tidemark.Transaction{TID: entry.TID, Changes: entry.Changes})
		}
		if cursor = "&cursor=" + page.NextCursor; page.NextCursor == "" {
			return log
		}
	}
}
