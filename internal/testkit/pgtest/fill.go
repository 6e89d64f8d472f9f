package pgtest

import (
	"testing"

	"github.com/tidemark-db/tidemark"
)

// Fill loads an empty, migrated store with a history far faster than commits would:
// transaction i has tid FirstTID+i, and writes key "k/" and i modulo keys in seven digits.
func Fill(t testing.TB, database string, revisions, keys int) {
	t.Helper()
	Exec(t, database, `
		WITH history AS (SELECT $1::bigint + i AS tid, 'k/' || lpad((i % $3)::text, 7, '0') AS key FROM generate_series(0, $2 - 1) i),
		logged AS (INSERT INTO transactions (tid, changes) SELECT tid, '0+' || key FROM history)
		INSERT INTO revisions (tid, size, space, deleted, purged, key, content_type, value)
		SELECT tid, 32, 0, false, false, key, 'text/plain', md5(key)::bytea FROM history`, FirstTID, revisions, keys)
	Exec(t, database, "VACUUM ANALYZE")
}

// FirstTID is where the history of Fill begins.
const FirstTID = 1_700_000_000_000_000

// LoseHistory drops the transactions after a tid, as a restore or a lossy failover would.
func LoseHistory(t testing.TB, url string, after tidemark.TID) {
	t.Helper()
	Exec(t, url, `WITH lost AS (DELETE FROM revisions WHERE tid > $1) DELETE FROM transactions WHERE tid > $1`, int64(after))
}
