package pg

import (
	"context"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/migrations"
)

// routineFiles has a file for each stored routine, and one for their types.
//
//go:embed routines/*.sql
var routineFiles embed.FS

const typesFile = "types"

// routines are this release's stored routines and types. In the database, each name ends
// in a digest of them all, so that the nodes of two releases each call their own.
type routines struct {
	schema, suffix string
	// sources are the files, by their names, as written.
	sources map[string]string
	names   map[string]bool
	// resolved holds the results of resolve.
	resolved sync.Map
	// types has the OID of each type, by its name as written. It is empty until they are installed.
	types atomic.Pointer[map[string]uint32]
}

// definedIn returns the names of the routines and types that some SQL creates.
func definedIn(sql string) (names []string) {
	for line := range strings.Lines(sql) {
		if rest, creates := strings.CutPrefix(line, "CREATE "); creates {
			names = append(names, strings.FieldsFunc(rest, endsWord)[1])
		}
	}
	return names
}

func endsWord(c rune) bool { return c != '_' && !unicode.IsLetter(c) && !unicode.IsDigit(c) }

func newRoutines(schema string) *routines {
	r := &routines{schema: schema, sources: map[string]string{}, names: map[string]bool{}}
	r.types.Store(&map[string]uint32{})
	digest := sha256.New()
	digest.Write([]byte(schema))
	// Embedded files can be read.
	files, _ := fs.ReadDir(routineFiles, "routines")
	for _, file := range files {
		text, _ := routineFiles.ReadFile("routines/" + file.Name())
		digest.Write(text)
		r.sources[strings.TrimSuffix(file.Name(), ".sql")] = string(text)
		for _, name := range definedIn(string(text)) {
			r.names[name] = true
		}
	}
	r.suffix = fmt.Sprintf("_r%x", digest.Sum(nil)[:4])
	return r
}

// resolve gives the routines and types in some SQL the names they have in the database.
func (r *routines) resolve(sql string) string {
	known, ok := r.resolved.Load(sql)
	if !ok {
		var text strings.Builder
		for rest := sql; rest != ""; {
			word := rest
			if end := strings.IndexFunc(rest, endsWord); end >= 0 {
				word = rest[:max(end, 1)]
			}
			if rest = rest[len(word):]; r.names[word] {
				word = r.schema + "." + word + r.suffix
			}
			text.WriteString(word)
		}
		known = text.String()
		r.resolved.Store(sql, known)
	}
	resolved, _ := known.(string)
	return resolved
}

// query is a statement that uses routines.
func (r *routines) query(sql string, args ...any) statement { return query(r.resolve(sql), args...) }

// call is a CALL of a procedure. The arguments are those from $2 on.
func (r *routines) call(sql string, args ...any) statement {
	return statement{sql: r.resolve(sql), args: args, procedure: true}
}

// creation returns the SQL that installs a file, and the body that a routine then has.
func (r *routines) creation(file string) (sql, body string) {
	// The schema's name could end a body quoted by $$.
	quote := "$" + r.suffix + "$"
	for line := range strings.Lines(r.sources[file]) {
		if !strings.HasPrefix(line, "--") {
			sql += line
		}
	}
	sql = r.resolve(strings.ReplaceAll(sql, "$$", quote))
	if file == typesFile {
		return sql, ""
	}
	return strings.Replace(sql, "CREATE ", "CREATE OR REPLACE ", 1), strings.Split(sql, quote)[1]
}

// migrate brings the tables up to date or, with onlyCheck, fails unless they are.
func (s *Store) migrate(ctx context.Context, onlyCheck bool) error {
	config := s.database.config.ConnConfig.Copy()
	config.RuntimeParams["search_path"] = s.database.schema + ", pg_temp"
	return migrations.Apply(ctx, config, onlyCheck)
}

// reinstallRoutines is for a running node that misses them. It never migrates: tables
// that are absent may be in the middle of a restore, and must not give way to an empty store.
func (s *Store) reinstallRoutines(ctx context.Context) error {
	err := s.migrate(ctx, true)
	if err == nil {
		err = s.installRoutines(ctx)
	}
	if err != nil {
		s.config.Logger.Error("this node's stored routines are gone or were restored, and it cannot set them up again", "error", err)
		return tidemark.ErrUnavailable.Errorf("this node's database is being restored or was replaced: try again shortly, or try another node")
	}
	return nil
}

// installRoutines does nothing unless both the node and the database take writes.
func (s *Store) installRoutines(ctx context.Context) error {
	if s.config.ReadOnly {
		return nil
	}
	conn, err := s.database.connect(ctx, s.database.config.ConnConfig.Copy())
	if err == nil {
		defer hangUp(ctx, conn.conn)
		err = conn.inTransaction(ctx, func() error { return s.routines.install(ctx, conn.conn) })
	}
	if err != nil {
		return fmt.Errorf("install the stored routines: %w", err)
	}
	return nil
}

// lockSchemaSQL takes the lock that migrations take.
const lockSchemaSQL = `SELECT pg_advisory_xact_lock(1953066341, 0)`

// install creates the routines that are missing or differ.
func (r *routines) install(ctx context.Context, conn *pgx.Conn) error {
	var writable bool
	if err := conn.QueryRow(ctx, `SELECT NOT current_setting('transaction_read_only')::boolean`).Scan(&writable); err != nil {
		return err
	}
	needed, err := r.compare(ctx, conn)
	if err != nil || needed == "" || !writable {
		return err
	}
	if _, err := conn.Exec(ctx, lockSchemaSQL); err != nil {
		return err
	}
	// Another node may have done it meanwhile.
	if needed, err = r.compare(ctx, conn); err != nil || needed == "" {
		return err
	}
	// Routines may name others that come later in the alphabet.
	if _, err := conn.Exec(ctx, "SET LOCAL check_function_bodies = off;"+needed); err != nil {
		return err
	}
	_, err = r.compare(ctx, conn)
	return err
}

// compare learns the OIDs of the types, and returns the SQL that would complete the installation.
func (r *routines) compare(ctx context.Context, conn *pgx.Conn) (needed string, err error) {
	types, bodies := map[string]uint32{}, map[string]string{}
	var name, body string
	var oid uint32
	err = sendTogether(ctx, conn, []statement{
		query(`SELECT typname::text, oid FROM pg_type WHERE typnamespace = $1::text::regnamespace AND right(typname, length($2)) = $2`, r.schema, r.suffix).
			each([]any{&name, &oid}, func() { types[strings.TrimSuffix(name, r.suffix)] = oid }),
		query(`SELECT proname::text, prosrc FROM pg_proc WHERE pronamespace = $1::text::regnamespace AND right(proname, length($2)) = $2`, r.schema, r.suffix).
			each([]any{&name, &body}, func() { bodies[strings.TrimSuffix(name, r.suffix)] = body }),
	})
	if err != nil {
		return "", err
	}
	r.types.Store(&types)
	if len(types) == 0 {
		needed, _ = r.creation(typesFile)
	}
	for _, file := range slices.Sorted(maps.Keys(r.sources)) {
		if sql, body := r.creation(file); body != bodies[file] {
			needed += sql
		}
	}
	return needed, nil
}
