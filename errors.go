package tidemark

import "fmt"

// Code is the stable name of a kind of failure, sent as "code" in every error
// reply. Codes are errors, so errors.Is(err, ErrConflict) tests for one.
type Code string

// Failures of the request itself. Sending it again will not help.
const (
	ErrInvalidRequest      Code = "invalid_request"
	ErrInvalidKey          Code = "invalid_key"
	ErrTooLarge            Code = "too_large"
	ErrNoRoute             Code = "no_route"
	ErrMethodNotAllowed    Code = "method_not_allowed"
	ErrRangeNotSatisfiable Code = "range_not_satisfiable"
	ErrUnauthorized        Code = "unauthorized"
	ErrForbidden           Code = "forbidden"
	ErrIdempotencyMismatch Code = "idempotency_mismatch"
	ErrUnknownBlob         Code = "unknown_blob"
)

// Answers about the state of the store.
const (
	ErrNotFound           Code = "not_found"
	ErrDeleted            Code = "deleted"
	ErrNotCached          Code = "not_cached"
	ErrConflict           Code = "conflict"
	ErrPreconditionFailed Code = "precondition_failed"
	ErrPacked             Code = "packed"
	ErrVerifyRequired     Code = "verify_required"
	ErrTimedOut           Code = "timed_out"
	ErrAborted            Code = "aborted"
	ErrAlreadyCommitted   Code = "already_committed"
	ErrLeaseEnded         Code = "lease_ended"
	ErrTooManyLeases      Code = "too_many_leases"
)

// Failures of the moment. A write that gets one of these changed nothing, and
// may succeed later or on another node.
const (
	ErrUnavailable Code = "unavailable"
	ErrOverloaded  Code = "overloaded"
	ErrBehind      Code = "behind"
	ErrReadOnly    Code = "read_only"
	ErrLocked      Code = "locked"
	ErrNoSpace     Code = "no_space"
)

// Failures after which a write may or may not have taken effect. Sending a
// commit again under the same idempotency key settles it.
const (
	ErrOutcomeUnknown Code = "outcome_unknown"
	ErrBadOrigin      Code = "bad_origin"
	ErrInternal       Code = "internal"
)

func (c Code) Error() string { return string(c) }

// Errorf returns an error of this code with a formatted detail.
func (c Code) Errorf(format string, args ...any) *Error {
	return &Error{Code: c, Detail: fmt.Sprintf(format, args...)}
}

// Error is a failure reported by a store.
type Error struct {
	Code Code `json:"code"`
	// Detail names the cause and the remedy, for people.
	Detail string `json:"detail"`
	// Conflicts comes with ErrConflict.
	Conflicts []Conflict `json:"conflicts,omitempty"`
	// CurrentTID comes with ErrPreconditionFailed; zero if the key does not exist.
	CurrentTID *TID `json:"current_tid,omitempty"`
	// Reason comes with ErrVerifyRequired.
	Reason Reason `json:"reason,omitempty"`
	// LastTID comes with ErrVerifyRequired and ErrBehind.
	LastTID *TID `json:"last_tid,omitempty"`
}

func (e *Error) Error() string { return e.Detail }

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

// Conflict is a key that was not in the state a transaction required. A tid of
// zero means that the key does not exist.
type Conflict struct {
	Key         Key `json:"key"`
	ExpectedTID TID `json:"expected_tid"`
	CurrentTID  TID `json:"current_tid"`
}

// Reason tells why invalidations cannot be replayed from a cursor.
type Reason string

// The reasons for refusing a replay.
const (
	ReasonTooOld     Reason = "too_old"
	ReasonPacked     Reason = "packed"
	ReasonUnknownTID Reason = "unknown_tid"
	ReasonOtherStore Reason = "other_store"
)
