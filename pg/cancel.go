package pg

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
)

const (
	// cancelDelay lets a statement that is no longer wanted end by itself, as most do.
	cancelDelay = 250 * time.Millisecond
	// patience is how long the database has to end one, before its connection is closed.
	patience = time.Second
)

// canceller ends a statement whose context has, and keeps the connection.
//
// pgx's handler hangs up on its cancel request as soon as the statement returns. The request
// may then hit the next statement, and PgBouncer 1.18 exits. This one sees it through.
type canceller struct {
	conn *pgconn.PgConn
	// The fields below belong to one cancellation.
	deadline time.Time
	request  *time.Timer
	sent     chan struct{}
}

func newCanceller(conn *pgconn.PgConn) ctxwatch.Handler { return &canceller{conn: conn} }

func (c *canceller) HandleCancel(context.Context) {
	sent := make(chan struct{})
	c.deadline, c.sent = time.Now().Add(patience), sent
	_ = c.conn.Conn().SetDeadline(c.deadline)
	c.request = time.AfterFunc(cancelDelay, func() {
		ctx, cancel := context.WithTimeout(context.Background(), queryTimeout)
		defer cancel()
		// If this fails, the deadline ends the statement.
		_ = c.conn.CancelRequest(ctx)
		close(sent)
	})
}

func (c *canceller) HandleUnwatchAfterCancel() {
	if !c.request.Stop() {
		select {
		case <-c.sent:
		case <-time.After(time.Until(c.deadline)):
			// The request is still on its way, so no other statement may follow.
			_ = c.conn.Conn().Close()
		}
	}
	_ = c.conn.Conn().SetDeadline(time.Time{})
}
