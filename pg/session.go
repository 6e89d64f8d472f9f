package pg

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// fixedSettings are what a node works under, whatever the defaults of its role, its
// database or the server are. Those that a version of PostgreSQL lacks are passed over.
//
// Formats, such as DateStyle and bytea_output, need no entry, since values travel in
// binary. default_transaction_read_only has none on purpose: it is how an operator stops
// writes before moving a database, and a write that got past it would be left behind.
var fixedSettings = map[string]string{
	// A stricter level would keep the snapshot taken before the commit lock was won.
	"default_transaction_isolation": "read committed",
	"synchronous_commit":            "on",
	// A warning is the only sign that a commit did not wait for the standby.
	"client_min_messages": "warning",

	// The node keeps its own time, and knows what a statement may take. statement_timeout is lifted too, unless the URL sets it.
	"lock_timeout":        "0",
	"transaction_timeout": "0",
	// An idle connection is one that the node may not get back.
	"idle_session_timeout":                "0",
	"idle_in_transaction_session_timeout": "1min",

	// Each statement is planned once, and in a way that still does when a table that was small at the time has grown.
	"plan_cache_mode":                 "force_generic_plan",
	"enable_seqscan":                  "off",
	"enable_bitmapscan":               "off",
	"enable_hashjoin":                 "off",
	"enable_mergejoin":                "off",
	"enable_indexscan":                "on",
	"enable_indexonlyscan":            "on",
	"enable_tidscan":                  "on",
	"enable_nestloop":                 "on",
	"enable_sort":                     "on",
	"jit":                             "off",
	"max_parallel_workers_per_gather": "0",
	// The largest commit then needs no temporary file, for which the limit may be zero.
	"work_mem": "128MB",

	"exit_on_error":               "off",
	"standard_conforming_strings": "on",
	"plpgsql.extra_errors":        "none",
	"plpgsql.extra_warnings":      "none",
}

const (
	beginSQL = `BEGIN ISOLATION LEVEL READ COMMITTED`
	// beginUnsetSQL is for the few statements that come before a connection has its settings.
	beginUnsetSQL = beginSQL + `; SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; SET LOCAL jit = off; SET LOCAL work_mem = '16MB';
		SET LOCAL idle_in_transaction_session_timeout = '1min';
		SELECT set_config('transaction_timeout', '0', true) WHERE current_setting('transaction_timeout', true) IS NOT NULL`
	// settingsSQL applies the settings in $1, and with $2 for the transaction alone.
	settingsSQL = `SELECT count(set_config(key, value, $2::boolean)) FROM jsonb_each_text($1::jsonb) WHERE current_setting(key, true) IS NOT NULL`
)

// session is a connection that works under the node's settings. On a backend of its
// own they are set once. On one that a pooler shares, every transaction sets them anew.
type session struct {
	conn     *pgx.Conn
	shared   bool
	prepares bool
	// settings is a JSON object.
	settings []byte
	// described holds the statements that pgx need not ask the server about.
	described map[string]bool
	// waitWasCut is set when a commit has stopped waiting for a synchronous standby.
	waitWasCut bool
}

const sessionKey = "tidemark"

func sessionOf(conn *pgconn.PgConn) *session {
	s, _ := conn.CustomData()[sessionKey].(*session)
	return s
}

// setUp makes a session of a new connection.
func (d *database) setUp(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, followTimeout)
	defer cancel()
	s := &session{conn: conn, prepares: conn.Config().DefaultQueryExecMode == pgx.QueryExecModeCacheStatement, described: map[string]bool{}}
	conn.PgConn().CustomData()[sessionKey] = s

	var backend uint32
	var durability string
	err := pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{BeginQuery: beginUnsetSQL}, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `SELECT pg_backend_pid(), current_setting('synchronous_commit')`, pgx.QueryExecModeExec).Scan(&backend, &durability)
	})
	if err != nil {
		return err
	}
	if s.shared = d.shares(conn, backend); s.shared && s.prepares {
		d.shared.Store(true)
		return errors.New("a pooler has come between this node and its database")
	}

	settings := maps.Clone(fixedSettings)
	// Named last, temporary tables that a pooler's other clients leave behind hide none of the store's.
	settings["search_path"] = d.schema + ", pg_temp"
	if durability == "remote_apply" {
		settings["synchronous_commit"] = durability
	}
	if d.statementTimeout != "" {
		settings["statement_timeout"] = d.statementTimeout
	}
	if s.settings, err = json.Marshal(settings); err != nil || s.shared {
		return err
	}
	return s.inTransaction(ctx, func() error {
		_, err := conn.Exec(ctx, settingsSQL, pgx.QueryExecModeExec, string(s.settings), false)
		return err
	})
}

// noticeCutWait knows the warning by its origin, which unlike its text is never translated.
// A cancelled wait is no error to PostgreSQL, since the commit has been made locally.
func noticeCutWait(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if s := sessionOf(conn); s != nil && notice.SeverityUnlocalized == "WARNING" && notice.Routine == "SyncRepWaitForLSN" {
		s.waitWasCut = true
	}
}

// begin opens a transaction under the node's settings.
func (s *session) begin(ctx context.Context) error {
	var b pgconn.Batch
	b.ExecParams(beginSQL, nil, nil, nil, nil)
	b.ExecParams(settingsSQL, [][]byte{s.settings, []byte("true")}, nil, nil, nil)
	return s.conn.PgConn().ExecBatch(ctx, &b).Close()
}

// inTransaction commits what fn does. After an error the transaction may still be open.
func (s *session) inTransaction(ctx context.Context, fn func() error) error {
	err := s.begin(ctx)
	if err == nil {
		err = fn()
	}
	if err == nil {
		_, err = s.conn.Exec(ctx, `COMMIT`)
	}
	return err
}

// procedureSettings is the first argument of a procedure that commits by itself. It
// cannot be called inside a transaction, so it applies the settings if need be.
func (s *session) procedureSettings() []byte {
	if s.shared {
		return s.settings
	}
	return nil
}

// send runs statements as one transaction, in one round trip.
func (s *session) send(ctx context.Context, statements ...statement) error {
	switch only := statements[0]; {
	case only.procedure:
		return only.send(ctx, s.conn, append([]any{s.procedureSettings()}, only.args...))
	case s.shared:
		return s.sendShared(ctx, statements)
	case len(statements) == 1:
		return only.send(ctx, s.conn, only.args)
	}
	return sendTogether(ctx, s.conn, statements)
}

func (s *session) sendShared(ctx context.Context, statements []statement) (err error) {
	statements = slices.Concat([]statement{query(beginSQL), query(settingsSQL, s.settings, true)}, statements, []statement{query(`COMMIT`)})
	// pgx has new statements described in a round trip before, which needs the settings too.
	if slices.ContainsFunc(statements[1:], func(st statement) bool { return !s.described[st.sql] }) {
		statements, err = statements[1:], s.begin(ctx)
	}
	if err == nil {
		err = sendTogether(ctx, s.conn, statements)
	}
	for _, st := range statements {
		// After an error, pgx forgets them.
		s.described[st.sql] = err == nil
	}
	if err != nil && !s.conn.IsClosed() && s.conn.PgConn().TxStatus() != 'I' {
		// If this fails too, the pool closes the connection.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
		defer cancel()
		_, _ = s.conn.Exec(ctx, `ROLLBACK`)
	}
	return err
}
