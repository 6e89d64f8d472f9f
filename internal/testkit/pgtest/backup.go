package pgtest

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/jackc/pgx/v5"
)

// backUpTo makes a standby's folder of a base backup, without pg_basebackup, which
// a fetched PostgreSQL lacks. The standby streams the WAL that it needs to be consistent.
func (c *Cluster) backUpTo(dir string) {
	c.t.Helper()
	start, stop := "SELECT pg_backup_start('standby', true)", "SELECT labelfile FROM pg_backup_stop(false)"
	if Major(c.t, c.URL()) < 15 {
		start, stop = "SELECT pg_start_backup('standby', true, false)", "SELECT labelfile FROM pg_stop_backup(false, false)"
	}
	// A backup lasts only as long as the session that began it.
	withConn(c.t, c.URL(), "base backup", func(conn *pgx.Conn) error {
		if _, err := conn.Exec(context.Background(), start); err != nil {
			return err
		}
		if err := c.copyFiles(dir); err != nil {
			return err
		}
		var label []byte
		if err := conn.QueryRow(context.Background(), stop).Scan(&label); err != nil {
			return err
		}
		settings, err := os.ReadFile(filepath.Join(dir, "postgresql.auto.conf"))
		return errors.Join(err,
			c.writeFile(filepath.Join(dir, "backup_label"), label),
			c.writeFile(filepath.Join(dir, "standby.signal"), nil),
			c.writeFile(filepath.Join(dir, "postgresql.auto.conf"), append(settings, "primary_conninfo = '"+c.URL()+"'\n"...)))
	})
}

func (c *Cluster) copyFiles(dir string) error {
	return fs.WalkDir(os.DirFS(c.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		target := filepath.Join(dir, name)
		switch {
		case err != nil:
		case filepath.Dir(name) == "pg_replslot" && entry.IsDir():
			return fs.SkipDir
		case entry.IsDir():
			err = errors.Join(os.MkdirAll(target, 0o700), c.programs.Own(target))
		case name != "postmaster.pid" && filepath.Dir(name) != "pg_wal":
			var data []byte
			if data, err = os.ReadFile(filepath.Join(c.dir, name)); err == nil {
				err = c.writeFile(target, data)
			}
		}
		// The running server removes files, and replay makes up for it.
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func (c *Cluster) writeFile(path string, data []byte) error {
	return errors.Join(os.WriteFile(path, data, 0o600), c.programs.Own(path))
}
