// Package release_test fails on whatever would break a user of the released version: a change to
// the Go packages, the HTTP API or the command line, or an upgrade that loses or misreads data.
// It knows the two versions only as source trees, binaries and HTTP servers.
package release_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

// scratch holds what the tests share: the released source, and the binaries.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "tidemark-release-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := pgtest.Main(m)
	_ = os.RemoveAll(scratch)
	os.Exit(code)
}

// output runs a program in a folder. No variable of Tidemark's reaches it, since each would set a flag.
func output(dir, program string, args ...string) (string, error) {
	cmd, complaints := exec.Command(program, args...), new(bytes.Buffer)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, environment(), complaints
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, complaints)
	}
	return string(out), nil
}

func environment() (kept []string) {
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "TIDEMARK_") {
			kept = append(kept, variable)
		}
	}
	return kept
}

func run(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	out, err := output(dir, program, args...)
	must(t, err)
	return out
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %.600s\nwant %.600s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}
