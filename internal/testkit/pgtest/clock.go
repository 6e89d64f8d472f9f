package pgtest

import (
	"fmt"
	"testing"
	"time"
)

// SetClock makes the clock that a store's tids and leases go by differ from the real one.
func SetClock(t testing.TB, url string, by time.Duration) {
	t.Helper()
	Exec(t, url, fmt.Sprintf(`CREATE OR REPLACE FUNCTION clock_tid() RETURNS bigint LANGUAGE sql VOLATILE AS
		'SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint + %d'`, by.Microseconds()))
}
