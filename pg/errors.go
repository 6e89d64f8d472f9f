package pg

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark"
)

// ErrRewound means that the database does not hold the history a read was
// bound to: it was restored, failed over, packed or replaced meanwhile.
var ErrRewound = tidemark.ErrUnavailable.Errorf("the database's history changed during this request: send it again")

// explain turns a driver's error into one for users. Details that could reveal
// the database's address or credentials go to the log only.
func (s *Store) explain(ctx context.Context, err error) error {
	if _, ours := errors.AsType[*tidemark.Error](err); ours || err == nil {
		return err
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	switch code := sqlState(err); {
	case code == pgerrcode.DiskFull:
		s.config.Logger.Error("the database is out of space", "error", err)
		return tidemark.ErrNoSpace.Errorf("the database is out of disk space and nothing was written: free some, then try again")
	case code == pgerrcode.ReadOnlySQLTransaction:
		// A failover may have made this server a standby; new connections look for the primary.
		s.pool.Reset()
		s.commitPool.Reset()
		return errReadOnly
	case isConnectionLoss(err):
		s.config.Logger.Debug("database connection failed", "error", err)
		return errAway
	case pgerrcode.IsInsufficientResources(code), pgerrcode.IsTransactionRollback(code), code == pgerrcode.LockNotAvailable:
		s.config.Logger.Warn("the database refused a statement", "error", err)
		return tidemark.ErrUnavailable.Errorf("the database is too busy (SQLSTATE %s): try again shortly", code)
	}
	return err
}

func sqlState(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

// isConnectionLoss reports whether a statement was cut off, rather than refused.
// Its effect is then unknown.
func isConnectionLoss(err error) bool {
	if err == nil {
		return false
	}
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return true
	}
	if code := sqlState(err); code != "" {
		return pgerrcode.IsConnectionException(code) || pgerrcode.IsOperatorIntervention(code)
	}
	_, onNetwork := errors.AsType[net.Error](err)
	return onNetwork || pgconn.SafeToRetry(err) || errors.Is(err, pgconn.ErrConnClosed) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.Canceled)
}

// wasRolledBack reports whether the database itself said that a statement failed,
// for a reason that cannot arise once its transaction has committed.
func wasRolledBack(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.SeverityUnlocalized == "ERROR" && !isConnectionLoss(err) &&
		refusal.Code != pgerrcode.OutOfMemory && !pgerrcode.IsInternalError(refusal.Code)
}
