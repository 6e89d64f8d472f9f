package pg

import (
	"context"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
)

// Listen calls wake whenever another node may have committed, until ctx ends.
// It is a hint only: notifications are lost while it reconnects and on a standby.
// Behind a pooler it returns at once, since other clients would inherit the LISTEN.
func (s *Store) Listen(ctx context.Context, wake func()) {
	for !s.database.shared.Load() {
		if !s.standby.Load() && !s.away.Load() {
			if err := s.listen(ctx, wake); ctx.Err() == nil {
				s.config.Logger.Debug("not listening for commits", "error", err)
			}
		}
		if !sleep(ctx, 500*time.Millisecond, nil) {
			return
		}
	}
	s.config.Logger.Info("the database is behind a pooler, so other nodes' commits are found by polling. " +
		"If it pools by session, add pooler=session to the database URL")
}

// aloneSQL knows listeners by their last statement, which the repeated LISTEN marks.
// A session whose statement is hidden may be one too.
const aloneSQL = `LISTEN tidemark;
	SELECT array_agg(pid) = ARRAY[pg_backend_pid()] FROM pg_stat_activity
	WHERE datname = current_database() AND (query LIKE 'LISTEN tidemark%' OR query LIKE '<%')`

func (s *Store) listen(ctx context.Context, wake func()) error {
	defer s.alone.Store(false)
	heard := false
	config := s.database.config.ConnConfig.Copy()
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) {
		if n.Payload != s.node {
			heard = true
			s.alone.Store(false)
			wake()
		}
	}
	// There is no statement to cancel when a wait for notifications ends.
	config.BuildContextWatcherHandler = func(c *pgconn.PgConn) ctxwatch.Handler { return &pgconn.DeadlineContextWatcherHandler{Conn: c.Conn()} }
	session, err := s.database.connect(ctx, config)
	if err != nil {
		return err
	}
	defer hangUp(ctx, session.conn)
	conn := session.conn.PgConn()
	// Each round also shows whether the connection is still alive.
	for first := true; !session.shared; first = false {
		heard = false
		asking, cancel := context.WithTimeout(ctx, followTimeout)
		results, err := conn.Exec(asking, aloneSQL).ReadAll()
		if cancel(); err != nil {
			return err
		}
		if first {
			// Nodes that listen already hear that they have company. What they commit until then is found by polling.
			s.announce()
		}
		s.alone.Store(string(results[1].Rows[0][0]) == "t" && !heard)
		wake()
		waiting, cancel := context.WithTimeout(ctx, 10*time.Second)
		for err == nil {
			err = conn.WaitForNotification(waiting)
		}
		if cancel(); conn.IsClosed() || ctx.Err() != nil {
			return err
		}
	}
	return nil
}

// announce has the other nodes notified, soon. A node that listens alone does not
// announce its commits: that would wake only its own listener.
func (s *Store) announce() {
	select {
	case s.news <- struct{}{}:
	default:
	}
}

// announceNews notifies apart from the commits. All databases of a server share the queue
// of notifications and its lock, so inside a commit a neighbour could fail it or hold it up.
func (s *Store) announceNews() {
	for failing := false; ; {
		select {
		case <-s.life.Done():
			return
		case <-s.news:
		}
		ctx, cancel := context.WithTimeout(s.life, followTimeout)
		err := s.try(ctx, s.hints, func(ctx context.Context, conn *session) error {
			return conn.send(ctx, query(`SELECT set_config('lock_timeout', '1s', true), pg_notify('tidemark', $1)`, s.node))
		})
		cancel()
		refused := sqlState(err) != "" && !isConnectionLoss(err)
		if refused && !failing {
			s.config.Logger.Warn("other nodes cannot be notified of commits, and will find them by polling", "error", err)
		}
		// On a busy node, one announcement does for several batches.
		rest := 5 * time.Millisecond
		if failing = refused; err != nil {
			rest = time.Second
		}
		if err != nil && (!refused || sqlState(err) == pgerrcode.LockNotAvailable) {
			s.announce()
		}
		sleep(s.life, rest, nil)
	}
}
