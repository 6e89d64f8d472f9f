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

func (s *Store) listen(ctx context.Context, wake func()) error {
	config := s.pool.Config().ConnConfig.Config
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) {
		if n.Payload != s.node {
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
	// Repeating LISTEN changes nothing, and shows whether the connection is still alive.
	for {
		starting, cancel := context.WithTimeout(ctx, followTimeout)
		err := conn.Exec(starting, "LISTEN tidemark").Close()
		cancel()
		if err != nil {
			return err
		}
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
