package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const defaultConns = 12

// database is how to reach the store.
type database struct {
	config  *pgxpool.Config
	sockets sockets
	// schema is where the store is, as an SQL identifier.
	schema string
	// statementTimeout is the URL's, or 0. It is empty if the URL's options set it.
	statementTimeout string
	// pooler is what the URL says of a pooler on the way, if anything.
	pooler string
	// shared is set once a connection is known to share its backend with other clients.
	shared atomic.Bool
}

// The values of the URL's parameter "pooler".
const (
	sessionPooler     = "session"
	transactionPooler = "transaction"
)

// findDatabase reads the URL, and asks the database for what the URL leaves open.
func findDatabase(ctx context.Context, config Config) (*database, error) {
	d := new(database)
	if err := d.parse(config); err != nil {
		return nil, err
	}
	params := d.config.ConnConfig.RuntimeParams
	// A pooler would refuse these at the start of a connection.
	searchPath := params["search_path"]
	d.pooler = params["pooler"]
	if d.statementTimeout = params["statement_timeout"]; !strings.Contains(params["options"], "statement_timeout") {
		d.statementTimeout = cmp.Or(d.statementTimeout, "0")
	}
	delete(params, "statement_timeout")
	delete(params, "search_path")
	delete(params, "pooler")
	if d.pooler != "" && d.pooler != sessionPooler && d.pooler != transactionPooler {
		return nil, fmt.Errorf("the database URL has pooler=%.40s: give %s or %s", d.pooler, sessionPooler, transactionPooler)
	}

	first := d.config.ConnConfig.Copy()
	first.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	conn, err := pgx.ConnectConfig(ctx, first)
	if err != nil {
		return nil, fmt.Errorf("connect to the database: %w", err)
	}
	defer hangUp(ctx, conn)
	if err := d.survey(ctx, conn, searchPath); err != nil {
		return nil, err
	}
	params["client_encoding"] = cmp.Or(params["client_encoding"], "UTF8")
	return d, nil
}

func (d *database) parse(config Config) (err error) {
	if d.config, err = pgxpool.ParseConfig(strings.TrimSpace(config.URL)); err != nil {
		// pgx's message quotes the URL, and cannot always find the password in a malformed one.
		return errors.New("the database URL is malformed or names a file that cannot be read: expected " +
			"postgres://user:password@host:5432/database, with special characters percent-encoded")
	}
	if !strings.Contains(config.URL, "pool_max_conns") {
		d.config.MaxConns = max(d.config.MaxConns, defaultConns)
	}
	// A connection that is given up may not be had again.
	if !strings.Contains(config.URL, "pool_max_conn_lifetime") {
		d.config.MaxConnLifetime = 0
	}

	conn := d.config.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, followTimeout*3/4)
	conn.DialFunc = d.sockets.track(conn.DialFunc)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "tidemark")
	conn.BuildContextWatcherHandler = newCanceller
	conn.OnNotice = noticeCutWait
	// Behind a pooler any connection may be handed notifications, which pgx would queue for ever.
	conn.OnNotification = func(*pgconn.PgConn, *pgconn.Notification) {}
	if !config.ReadOnly && conn.ValidateConnect == nil && hasSeveralHosts(conn) {
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	return nil
}

func hasSeveralHosts(conn *pgx.ConnConfig) bool {
	for _, other := range conn.Fallbacks {
		if other.Host != conn.Host || other.Port != conn.Port {
			return true
		}
	}
	return false
}

// survey finds the store's schema, and any pooler. It changes nothing, in the database or in the session.
func (d *database) survey(ctx context.Context, conn *pgx.Conn, searchPath string) error {
	_, ownEncoding := conn.Config().RuntimeParams["client_encoding"]
	encoding := conn.PgConn().ParameterStatus("client_encoding")
	var backend uint32
	var found surroundings
	err := pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{BeginQuery: beginUnsetSQL}, func(tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `SELECT pg_backend_pid(), CASE WHEN NOT $1 THEN set_config('client_encoding', 'UTF8', true) END`, ownEncoding).Scan(&backend, nil)
		if err == nil {
			found, err = lookAround(ctx, tx, searchPath)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("look for the store: %w", err)
	}
	d.shared.Store(d.shares(conn, backend))

	home, err := found.home()
	if err != nil {
		return err
	}
	if home.beforeUTF8 && !ownEncoding && encoding != "UTF8" && encoding != "SQL_ASCII" {
		return fmt.Errorf("the role or database sets client_encoding to %s, which earlier releases obeyed. Add client_encoding=%[1]s "+
			"to the database URL, for good, to read keys as they were written, or client_encoding=UTF8 if all keys and texts are ASCII", encoding)
	}
	d.schema = pgx.Identifier{home.name}.Sanitize()
	return nil
}

// shares reports whether other clients may use a connection's backend between its
// transactions. A pooler gives itself away by announcing a process id of its own making.
func (d *database) shares(conn *pgx.Conn, backend uint32) bool {
	return d.pooler == transactionPooler || d.pooler == "" && conn.PgConn().PID() != backend
}

// adapt chooses how a connection that is about to be made will send its statements.
func (d *database) adapt(config *pgx.ConnConfig) {
	if d.shared.Load() || config.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
}

// connect opens a session outside the pools, which must be hung up.
func (d *database) connect(ctx context.Context, config *pgx.ConnConfig) (*session, error) {
	d.adapt(config)
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	if err := d.setUp(ctx, conn); err != nil {
		hangUp(ctx, conn)
		return nil, err
	}
	return sessionOf(conn.PgConn()), nil
}

func hangUp(ctx context.Context, conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	_ = conn.Close(ctx)
}
