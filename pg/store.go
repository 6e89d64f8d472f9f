// Package pg is all of Tidemark's SQL: commit, load, the log, blobs and pack.
//
// It is a part of the server. Programs that use a store want package client.
//
// Failures that a caller should pass on to a user are [tidemark.Error] values.
// Reads are bounded by a tid the caller has seen, and fail with [ErrRewound]
// if the database no longer has it.
package pg

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/batch"
	"github.com/tidemark-db/tidemark/migrations"
)

const (
	// followTimeout decides how soon a silent database counts as away.
	followTimeout = 4 * time.Second
	queryTimeout  = 15 * time.Second
	defaultConns  = 12
)

// Config says which database to use, and how.
type Config struct {
	// URL is a PostgreSQL connection URL or key=value string.
	URL string
	// ReadOnly refuses every write, migrations included.
	ReadOnly bool
	// TransactionTimeout is how long a vote holds its locks; 30 s if zero.
	TransactionTimeout time.Duration
	// OnBatch, if set, is told how many transactions each batch held and how many it committed.
	OnBatch func(sent, committed int)
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Store is a node's access to the database. It is safe for concurrent use.
type Store struct {
	config Config
	// node tells this node's notifications from those of others.
	node []byte
	// alone is set while this node listens, and knows of no other that does.
	alone atomic.Bool
	// prepares is set unless the URL asks for a way of querying that suits poolers.
	prepares bool

	// Following and committing have a connection each, so that no amount of
	// reading can starve them.
	pool, followPool, commitPool *pgxpool.Pool
	sockets                      sockets

	commits  *batch.Group[*submission]
	onCommit atomic.Pointer[func(Committed)]
	unlocked signal

	// One batch at a time uses these.
	appendArgs  appendArgs
	skipAppends int

	// away is set while Follow fails, so that other calls fail at once.
	away    atomic.Bool
	standby atomic.Bool
	// hadNews is set if Follow last found transactions.
	hadNews atomic.Bool

	// life ends on Close. Shared work runs under it, never under one caller's context.
	life context.Context
	end  context.CancelFunc
}

// Open connects to the database and migrates it.
func Open(ctx context.Context, config Config) (*Store, error) {
	config.TransactionTimeout = cmp.Or(config.TransactionTimeout, 30*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	s := &Store{config: config, node: []byte(rand.Text())}
	s.commits = batch.New(s.commitAll)

	pooled, err := s.poolConfig()
	if err != nil {
		return nil, err
	}
	if err := migrations.Apply(ctx, pooled.ConnConfig, config.ReadOnly); err != nil {
		return nil, err
	}
	s.life, s.end = context.WithCancel(context.WithoutCancel(ctx))
	single := pooled.Copy()
	single.MaxConns, single.MinConns, single.MinIdleConns = 1, 0, 0
	var errs [3]error
	s.pool, errs[0] = pgxpool.NewWithConfig(s.life, pooled)
	s.followPool, errs[1] = pgxpool.NewWithConfig(s.life, single)
	s.commitPool, errs[2] = pgxpool.NewWithConfig(s.life, single.Copy())
	if err := errors.Join(errs[:]...); err != nil {
		s.Close()
		return nil, fmt.Errorf("set up the connection pool: %w", err)
	}
	return s, nil
}

func (s *Store) poolConfig() (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(strings.TrimSpace(s.config.URL))
	if err != nil {
		// pgx's message quotes the URL, and cannot always find the password in a malformed one.
		return nil, errors.New("the database URL is malformed or names a file that cannot be read: expected " +
			"postgres://user:password@host:5432/database, with special characters percent-encoded")
	}
	if !strings.Contains(s.config.URL, "pool_max_conns") {
		config.MaxConns = max(config.MaxConns, defaultConns)
	}
	config.PingTimeout = time.Second

	conn := config.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, followTimeout*3/4)
	conn.DialFunc = s.sockets.track(conn.DialFunc)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "tidemark")
	// Behind a pooler any connection may be handed notifications, which pgx would queue for ever.
	conn.OnNotification = func(*pgconn.PgConn, *pgconn.Notification) {}
	if !s.config.ReadOnly && conn.ValidateConnect == nil && hasSeveralHosts(conn) {
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	if s.prepares = conn.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement; s.prepares {
		config.AfterConnect = keepPlansOnIndexes
	}
	return config, nil
}

func hasSeveralHosts(conn *pgx.ConnConfig) bool {
	for _, other := range conn.Fallbacks {
		if other.Host != conn.Host || other.Port != conn.Port {
			return true
		}
	}
	return false
}

func keepPlansOnIndexes(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, followTimeout)
	defer cancel()
	_, err := conn.Exec(ctx, `SELECT keep_plans_on_indexes(false)`)
	return err
}

// Close ends the work in flight and disconnects.
func (s *Store) Close() {
	s.end()
	s.commits.Wait()
	// A pool waits long for connections to a database that has gone silent.
	impatient := time.AfterFunc(time.Second, s.sockets.closeAll)
	defer impatient.Stop()
	for _, pool := range s.pools() {
		if pool != nil {
			pool.Close()
		}
	}
}

func (s *Store) pools() [3]*pgxpool.Pool {
	return [...]*pgxpool.Pool{s.pool, s.followPool, s.commitPool}
}

// ReadOnly reports whether writes are refused: by configuration, or because the
// database was a standby when last followed.
func (s *Store) ReadOnly() bool { return s.config.ReadOnly || s.standby.Load() }

// Writable returns the error that any write would get now, if there is one.
func (s *Store) Writable() error {
	switch {
	case s.away.Load():
		return errAway
	case s.ReadOnly():
		return errReadOnly
	}
	return nil
}

// ResetStoreID gives the store a new id, which makes every cache start afresh.
func (s *Store) ResetStoreID(ctx context.Context) (string, error) {
	var id string
	err := s.write(ctx, func(ctx context.Context) error {
		return s.pool.QueryRow(ctx, `UPDATE store SET store_id = DEFAULT RETURNING store_id`).Scan(&id)
	})
	return id, err
}

// read runs fn, which must be safe to repeat, under a timeout. It tries again
// once if a connection turns out to be dead, as all are after a restart.
func (s *Store) read(ctx context.Context, fn func(context.Context) error) error {
	if s.away.Load() {
		return errAway
	}
	bounded, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	err := fn(bounded)
	if isConnectionLoss(err) && bounded.Err() == nil && !s.away.Load() {
		s.pool.Reset()
		err = fn(bounded)
	}
	return s.explain(ctx, err)
}

// write is read for statements that change the database and are safe to repeat.
func (s *Store) write(ctx context.Context, fn func(context.Context) error) error {
	if err := s.Writable(); err != nil {
		return err
	}
	return s.read(ctx, fn)
}

// exec runs one statement that is safe to repeat.
func (s *Store) exec(ctx context.Context, sql string, args ...any) error {
	return s.write(ctx, func(ctx context.Context) error {
		_, err := s.pool.Exec(ctx, sql, args...)
		return err
	})
}

var (
	errAway     = tidemark.ErrUnavailable.Errorf("this node cannot reach its database: try again shortly, or try another node")
	errReadOnly = tidemark.ErrReadOnly.Errorf("this node is read-only: send writes to a node on the primary database")
)
