package pg

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// statement is SQL with its arguments, and what to do with its rows. It may be sent more than once.
type statement struct {
	sql  string
	args []any
	read func(pgx.Rows) error
	// procedure marks a CALL, which goes alone. Its $1 is for the session's settings.
	procedure bool
}

func query(sql string, args ...any) statement { return statement{sql: sql, args: args} }

// into scans the first row. If there is none, the statement fails with pgx.ErrNoRows.
func (st statement) into(targets ...any) statement {
	st.read = func(rows pgx.Rows) error {
		_, err := pgx.CollectOneRow(rows, func(row pgx.CollectableRow) (struct{}, error) { return struct{}{}, row.Scan(targets...) })
		return err
	}
	return st
}

// each calls fn after scanning each row.
func (st statement) each(targets []any, fn func()) statement {
	st.read = func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, targets, func() error {
			fn()
			return nil
		})
		return err
	}
	return st
}

// collect has a statement replace a slice with its rows.
func collect[T any](all *[]T, scan pgx.RowToFunc[T], st statement) statement {
	st.read = func(rows pgx.Rows) (err error) {
		*all, err = pgx.CollectRows(rows, scan)
		return err
	}
	return st
}

func (st statement) send(ctx context.Context, conn *pgx.Conn, args []any) error {
	rows, _ := conn.Query(ctx, st.sql, args...)
	return st.consume(rows)
}

func (st statement) consume(rows pgx.Rows) error {
	if st.read != nil {
		return st.read(rows)
	}
	rows.Close()
	return rows.Err()
}

func sendTogether(ctx context.Context, conn *pgx.Conn, statements []statement) error {
	var b pgx.Batch
	for _, st := range statements {
		b.Queue(st.sql, st.args...).Query(st.consume)
	}
	return conn.SendBatch(ctx, &b).Close()
}
