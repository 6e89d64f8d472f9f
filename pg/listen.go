package pg

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// Listen calls wake whenever another node may have committed, until ctx ends.
// It is a hint only: notifications are lost while it reconnects, behind a
// transaction-mode pooler, and on a standby.
func (s *Store) Listen(ctx context.Context, wake func()) {
	for {
		if !s.standby.Load() && !s.away.Load() {
			if err := s.listen(ctx, wake); ctx.Err() == nil {
				s.config.Logger.Debug("not listening for commits", "error", err)
			}
		}
		if !sleep(ctx, 500*time.Millisecond, nil) {
			return
		}
	}
}

// announcer returns the name that commits are announced under, or nil if nobody
// would hear: a notification wakes this node's own listener too, which costs a
// lone commit a good part of its time.
func (s *Store) announcer() []byte {
	if s.alone.Load() {
		return nil
	}
	return s.node
}

// aloneSQL knows listeners by their last statement, which the repeated LISTEN marks.
// A session whose statement is hidden may be one too.
const aloneSQL = `LISTEN tidemark;
	SELECT array_agg(pid) = ARRAY[pg_backend_pid()] FROM pg_stat_activity
	WHERE datname = current_database() AND (query LIKE 'LISTEN tidemark%' OR query LIKE '<%')`

func (s *Store) listen(ctx context.Context, wake func()) error {
	defer s.alone.Store(false)
	heard := false
	config := s.pool.Config().ConnConfig.Config
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) {
		if n.Payload != string(s.node) {
			heard = true
			s.alone.Store(false)
			wake()
		}
	}
	conn, err := pgconn.ConnectConfig(ctx, &config)
	if err != nil {
		return err
	}
	defer func() {
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = conn.Close(closing)
	}()
	exec := func(sql string) ([]*pgconn.Result, error) {
		ctx, cancel := context.WithTimeout(ctx, followTimeout)
		defer cancel()
		return conn.Exec(ctx, sql).ReadAll()
	}
	// Nodes that listen already hear that they have company. What they commit until then is found by polling.
	if _, err := exec("LISTEN tidemark; NOTIFY tidemark, '" + string(s.node) + "'"); err != nil {
		return err
	}
	// Each round also shows whether the connection is still alive.
	for {
		heard = false
		results, err := exec(aloneSQL)
		if err != nil {
			return err
		}
		s.alone.Store(string(results[1].Rows[0][0]) == "t" && !heard)
		wake()
		waiting, cancel := context.WithTimeout(ctx, 10*time.Second)
		for err == nil {
			err = conn.WaitForNotification(waiting)
		}
		cancel()
		if conn.IsClosed() || ctx.Err() != nil {
			return err
		}
	}
}
