// Package migrations holds the database schema and brings a database up to it.
//
// What a released migration does to tables and data never changes: changes go into a
// new file. Stored routines have no history, and belong to package pg.
package migrations

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/golang-migrate/migrate/v4"
	"github.com/golang-migrate/migrate/v4/database"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/jackc/pgx/v5"
)

//go:embed *.sql
var files embed.FS

// Apply brings the database's current schema up to date. Any number of nodes
// may call it at once: one migrates while the others wait. With readOnly, or on
// a standby, it only checks that there is nothing to do.
func Apply(ctx context.Context, config *pgx.ConnConfig, readOnly bool) error {
	latest, err := latestVersion()
	if err != nil {
		return err
	}
	db := sql.OpenDB(&connector{config: config})
	defer func() { _ = db.Close() }()
	db.SetMaxOpenConns(1)

	found, err := inspect(ctx, db)
	if err != nil {
		return err
	}
	if err := found.usable(latest); err != nil || found.version == latest {
		return err
	}
	if readOnly || found.standby {
		return fmt.Errorf("the database has schema version %d and this binary needs %d, but a read-only node "+
			"cannot migrate it: start a writable node of this release first", found.version, latest)
	}
	if _, err := db.ExecContext(ctx, `SELECT pg_advisory_xact_lock(1953066341, 0)`); err != nil {
		return fmt.Errorf("wait for another node's migration: %w", err)
	}
	if found, err = inspect(ctx, db); err != nil {
		return err
	}
	if err := found.usable(latest); err != nil {
		return err
	}
	if err := migrateUp(db); err != nil {
		return fmt.Errorf("migrate the database (nothing was changed; Tidemark needs a database or schema of its own): %w", err)
	}
	return nil
}

// migrateUp runs the missing migrations and commits db's transaction.
func migrateUp(db *sql.DB) error {
	src, err := iofs.New(files, ".")
	if err != nil {
		return err
	}
	driver, err := migratepgx.WithInstance(db, &migratepgx.Config{})
	if err != nil {
		return err
	}
	defer func() { _ = driver.Close() }()
	m, err := migrate.NewWithInstance("iofs", src, "pgx5", besideReaders{driver})
	if err != nil {
		return err
	}
	if err := m.Up(); err != nil && !errors.Is(err, migrate.ErrNoChange) {
		// The library's error quotes the whole migration file.
		if failed, ok := errors.AsType[database.Error](err); ok {
			return failed.OrigErr
		}
		return err
	}
	return driver.Run(strings.NewReader("COMMIT"))
}

// besideReaders records the version without TRUNCATE. That would wait for pg_dump, and
// deadlock with a node that has read the version and waits for its turn to migrate.
type besideReaders struct{ database.Driver }

func (d besideReaders) SetVersion(version int, dirty bool) error {
	return d.Run(strings.NewReader(fmt.Sprintf(`DELETE FROM schema_migrations; INSERT INTO schema_migrations VALUES (%d, %t)`, version, dirty)))
}

func latestVersion() (uint, error) {
	names, err := fs.Glob(files, "*.sql")
	if err != nil {
		return 0, err
	}
	last, err := source.Parse(names[len(names)-1])
	if err != nil {
		return 0, err
	}
	return last.Version, nil
}

// schema is what a database says about itself.
type schema struct {
	version  uint
	dirty    bool
	ours     bool
	standby  bool
	encoding string
}

func inspect(ctx context.Context, db *sql.DB) (schema, error) {
	var s schema
	var versioned bool
	err := db.QueryRowContext(ctx, `
		SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'schema_migrations'),
		       EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'revisions'),
		       pg_is_in_recovery(), current_setting('server_encoding')`).Scan(&versioned, &s.ours, &s.standby, &s.encoding)
	if err == nil && versioned {
		err = db.QueryRowContext(ctx, `SELECT version, dirty FROM schema_migrations`).Scan(&s.version, &s.dirty)
	}
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return s, fmt.Errorf("read the schema version: %w", err)
	}
	return s, nil
}

func (s schema) usable(latest uint) error {
	switch {
	case s.encoding != "UTF8" && s.encoding != "SQL_ASCII":
		return fmt.Errorf("the database's encoding is %s, which cannot hold every key: create it with ENCODING 'UTF8'", s.encoding)
	case s.dirty:
		return fmt.Errorf("the database schema is dirty: migration %d did not finish. Restore a backup, or repair "+
			"the schema and then set version and dirty in the table schema_migrations to match", s.version)
	case s.version > latest:
		return fmt.Errorf("the database schema is version %d, newer than the %d this binary knows: run a newer tidemark",
			s.version, latest)
	case s.version > 0 && !s.ours:
		return errors.New("the table schema_migrations belongs to another program: give Tidemark a database or schema of its own")
	}
	return nil
}
