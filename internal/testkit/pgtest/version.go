package pgtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/tidemark-db/tidemark/internal/privatepg"
)

// wantedMajor returns the major version that TIDEMARK_TEST_POSTGRES asks for, or 0.
// Every caller reads the variable anew, since go test's cache sees no read made before the tests begin.
func wantedMajor() int {
	major, _ := strconv.Atoi(os.Getenv("TIDEMARK_TEST_POSTGRES"))
	return major
}

// selectVersion puts the version asked for first on the PATH, where the
// private PostgreSQL finds it, in this process and in those that it starts.
func selectVersion() error {
	major := wantedMajor()
	if major == 0 {
		return nil
	}
	ctx := context.Background()
	programs, err := privatepg.Installed(ctx, major)
	if err != nil {
		bin, err := fetch(major)
		if err != nil {
			return fmt.Errorf("get PostgreSQL %d: %w", major, err)
		}
		programs = &privatepg.Installation{Bin: bin}
	}
	if err := os.Setenv("PATH", programs.Bin+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		return err
	}
	if first, err := privatepg.Installed(ctx, 0); err != nil || !sameFolder(first.Bin, programs.Bin) {
		return fmt.Errorf("PostgreSQL %d in %s does not run here, or not under PostgreSQL's account", major, programs.Bin)
	}
	return nil
}

func sameFolder(a, b string) bool {
	first, err := os.Stat(a)
	second, _ := os.Stat(b)
	return err == nil && os.SameFile(first, second)
}

// Major returns the major version of a server.
func Major(t testing.TB, url string) int {
	t.Helper()
	return Value[int](t, url, "SELECT current_setting('server_version_num')::int / 10000")
}

// CheckVersion ends the test if a version was asked for and the server is of another.
func CheckVersion(t testing.TB, url string) {
	t.Helper()
	if want := wantedMajor(); want != 0 {
		if got := Major(t, url); got != want {
			t.Fatalf("TIDEMARK_TEST_POSTGRES asks for PostgreSQL %d, but the server is %d", want, got)
		}
	}
}

// DumpPrograms returns the folder of a PostgreSQL that has pg_dump and pg_restore, which a fetched
// one lacks. It may thus be of another version than Programs, and pg_dump refuses a newer server.
func DumpPrograms(t testing.TB) (bin string) {
	t.Helper()
	bins, _ := filepath.Glob("/usr/lib/postgresql/*/bin")
	if path, err := exec.LookPath("pg_dump"); err == nil {
		bins = append(bins, filepath.Dir(path))
	}
	for _, bin := range append([]string{Programs(t).Bin}, bins...) {
		if _, err := os.Stat(filepath.Join(bin, "pg_dump")); err == nil {
			return bin
		}
	}
	Lack(t, "pg_dump is not installed")
	return ""
}

// HumanOrder returns the options of NewDatabase for a database that sorts text as people do.
func HumanOrder(t testing.TB) string {
	t.Helper()
	url := server(t)
	if Major(t, url) >= 15 {
		return "LOCALE_PROVIDER icu ICU_LOCALE 'en-US'"
	}
	// Before 15, a database can take its order only from the C library.
	if !Value[bool](t, url, "SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'c' AND collname = 'en_US')") {
		Lack(t, "the locale en_US.UTF-8 is not installed")
	}
	return "LOCALE 'en_US.UTF-8'"
}
