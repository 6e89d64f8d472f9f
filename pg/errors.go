package pg

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark"
)

// ErrRewound means that the database does not hold the history a read was
// bound to: it was restored, failed over, packed or replaced meanwhile.
var ErrRewound = tidemark.ErrUnavailable.Errorf("the database's history changed during this request: send it again")

var errWaitWasCut = errors.New("the database stopped waiting for its synchronous standby")

// unsentError is a failure to get a connection.
type unsentError struct{ error }

func (e unsentError) Unwrap() error { return e.error }

func wasUnsent(err error) bool {
	_, unsent := errors.AsType[unsentError](err)
	return unsent
}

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
	case isConnectionLoss(err) || s.away.Load():
		s.config.Logger.Debug("database connection failed", "error", err)
		return errAway
	case code == pgerrcode.DiskFull:
		s.config.Logger.Error("the database is out of space", "error", err)
		return tidemark.ErrNoSpace.Errorf("the database is out of disk space and nothing was written: free some, then try again")
	case code == pgerrcode.ReadOnlySQLTransaction:
		return tidemark.ErrReadOnly.Errorf("the database takes no writes: it is a standby, or default_transaction_read_only is on")
	case code == pgerrcode.QueryCanceled || isTimeout(err):
		s.config.Logger.Warn("a statement did not finish", "error", err)
		return tidemark.ErrUnavailable.Errorf("%s: try again shortly", interruption(err))
	case code == pgerrcode.ConfigurationLimitExceeded:
		s.config.Logger.Warn("the database refused a statement", "error", err)
		return tidemark.ErrTooLarge.Errorf("this request is past a limit of the database, such as temp_file_limit: make it smaller")
	case pgerrcode.IsInsufficientResources(code), pgerrcode.IsTransactionRollback(code), code == pgerrcode.LockNotAvailable:
		s.config.Logger.Warn("the database refused a statement", "error", err)
		return tidemark.ErrUnavailable.Errorf("the database is too busy (SQLSTATE %s): try again shortly", code)
	}
	return err
}

func (s *Store) outcomeUnknown(ctx context.Context, cause error) error {
	if ctx.Err() == nil {
		s.config.Logger.Warn("a write was cut off", "error", cause)
	}
	return tidemark.ErrOutcomeUnknown.Errorf("%s, so the write may or may not have taken effect: "+
		"repeat it, under the same Idempotency-Key if it has one", interruption(cause))
}

// interruption tells a user why a statement did not run to its end.
func interruption(err error) string {
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	switch {
	case errors.Is(err, errWaitWasCut):
		return err.Error()
	case isTimeout(err) && wasUnsent(err):
		return "no connection to the database became free in time"
	case isTimeout(err):
		return "the database did not answer in time, as when it waits for a lock or a synchronous standby"
	case refused && refusal.Code == pgerrcode.QueryCanceled:
		return fmt.Sprintf("the database ended a statement (%s)", refusal.Message)
	case isConnectionLoss(err):
		return "the connection to the database failed"
	}
	return "the database failed"
}

func sqlState(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

// isTimeout reports whether the node gave up on a statement, or on a free connection for it.
func isTimeout(err error) bool {
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	return !connecting && errors.Is(err, context.DeadlineExceeded)
}

// isConnectionLoss reports whether a connection broke, or could not be made.
func isConnectionLoss(err error) bool {
	if err == nil || isTimeout(err) {
		return false
	}
	if wasUnsent(err) {
		return true
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.SeverityUnlocalized != "ERROR" || pgerrcode.IsConnectionException(refusal.Code)
	}
	_, onNetwork := errors.AsType[net.Error](err)
	return onNetwork || pgconn.SafeToRetry(err) || errors.Is(err, pgconn.ErrConnClosed) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.Canceled)
}

// lacksRoutine reports whether a statement named a routine or type that is not
// there, or is no longer the same. A restore or a promotion can do that under a running node.
func lacksRoutine(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || wasUnsent(err) {
		return false
	}
	switch refusal.Code {
	case pgerrcode.UndefinedFunction, pgerrcode.UndefinedObject, pgerrcode.DatatypeMismatch:
		return true
	}
	// A prepared statement remembers the types of its parameters by number.
	return refusal.Routine == "getTypeBinaryInputInfo"
}

// mayHaveCommitted reports whether an error could have come after the commit of a write.
func mayHaveCommitted(err error) bool {
	if wasUnsent(err) || pgconn.SafeToRetry(err) || lacksRoutine(err) {
		return false
	}
	code := sqlState(err)
	return errors.Is(err, errWaitWasCut) || isTimeout(err) || isConnectionLoss(err) ||
		code == pgerrcode.QueryCanceled || code == pgerrcode.OutOfMemory || pgerrcode.IsInternalError(code)
}
