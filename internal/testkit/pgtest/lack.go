package pgtest

import (
	"os"
	"testing"
)

// Lack ends a test that cannot run on this machine: it is skipped or, in CI, fails.
func Lack(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
