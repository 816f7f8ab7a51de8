package broker

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Error is how the broker refuses. Code is an HTTP status and Reason is one of
// the constants below.
type Error = mtw.Error

// Reason names a kind of refusal.
type Reason string

// The reasons for a refusal.
const (
	BadRequest   Reason = "bad_request"
	BadChannel   Reason = "bad_channel"
	BadCursor    Reason = "bad_cursor"
	RunEnded     Reason = "run_ended"
	Fenced       Reason = "fenced"
	NotPending   Reason = "not_pending"
	Unauthorized Reason = "unauthorized"
	TokenExpired Reason = "token_expired"
	Revoked      Reason = "revoked"
	Kicked       Reason = "kicked"
	SeqConflict  Reason = "seq_conflict"
	ChannelFull  Reason = "channel_full"
	Forbidden    Reason = "forbidden"
	NotFound     Reason = "not_found"
	KeyReused    Reason = "key_reused"
	OutOfOrder   Reason = "out_of_order"
	Reset        Reason = "reset"
	TooLarge     Reason = "too_large"
	Limit        Reason = "limit"
	Internal     Reason = "internal"
	Unsupported  Reason = "unsupported"
	// Unavailable leaves the outcome of a write unknown.
	Unavailable Reason = "unavailable"
	// OutcomeUnknown is a write that a cluster did not confirm in time, and may yet store.
	OutcomeUnknown Reason = "outcome_unknown"

	MachineNotFound   Reason = "machine_not_found"
	VersionExists     Reason = "version_exists"
	VersionLimit      Reason = "version_limit"
	InstanceNotFound  Reason = "instance_not_found"
	InstanceExists    Reason = "instance_exists"
	InvalidTransition Reason = "invalid_transition"
	GuardFailed       Reason = "guard_failed"
	StateConflict     Reason = "state_conflict"
)

var codes = map[Reason]int{
	BadRequest: http.StatusBadRequest, BadChannel: http.StatusBadRequest, BadCursor: http.StatusBadRequest,
	Unauthorized: http.StatusUnauthorized, TokenExpired: http.StatusUnauthorized, Revoked: http.StatusUnauthorized,
	RunEnded: http.StatusConflict, Fenced: http.StatusConflict, NotPending: http.StatusConflict,
	Kicked: http.StatusForbidden, SeqConflict: http.StatusConflict, ChannelFull: http.StatusTooManyRequests,
	Forbidden: http.StatusForbidden, NotFound: http.StatusNotFound,
	KeyReused: http.StatusConflict, OutOfOrder: http.StatusConflict, Reset: http.StatusConflict,
	TooLarge: http.StatusRequestEntityTooLarge, Limit: http.StatusTooManyRequests,
	Internal: http.StatusInternalServerError, Unsupported: http.StatusNotImplemented,
	Unavailable: http.StatusServiceUnavailable, OutcomeUnknown: http.StatusServiceUnavailable,

	MachineNotFound: http.StatusNotFound, InstanceNotFound: http.StatusNotFound,
	VersionExists: http.StatusConflict, VersionLimit: http.StatusConflict, InstanceExists: http.StatusConflict,
	InvalidTransition: http.StatusConflict, GuardFailed: http.StatusConflict, StateConflict: http.StatusConflict,
}

// Errorf returns an [*Error] with this reason.
func (r Reason) Errorf(format string, args ...any) error {
	return &Error{Code: codes[r], Reason: string(r), Message: fmt.Sprintf(format, args...)}
}

// Is reports whether err is an [*Error] with this reason.
func (r Reason) Is(err error) bool {
	var refusal *Error
	return errors.As(err, &refusal) && refusal.Reason == string(r)
}

// AsError returns err as a peer should be told it. Any error that is not already
// an [*Error] is taken to describe bad input.
func AsError(err error) *Error {
	var refusal *Error
	if !errors.As(err, &refusal) {
		reason := BadRequest
		if errors.Is(err, mtw.ErrTooLarge) {
			reason = TooLarge
		}
		errors.As(reason.Errorf("%v", err), &refusal)
	}
	return refusal
}

var errStopping = Unavailable.Errorf("the server is stopping")

// readFailed translates an error from the log or the index. Paths stay in the
// server's own log. Damage also stops all writing.
func (b *Broker) readFailed(err error) error {
	var refusal *Error
	var damage *wal.DamageError
	switch {
	case err == nil || errors.As(err, &refusal):
		return err
	case errors.Is(err, replay.ErrForeignCursor):
		return Reset.Errorf("the cursor is not in this log, which may have been restored or replaced; start again without it")
	case b.running.Err() != nil:
		return errStopping
	case errors.As(err, &damage) || errors.Is(err, store.ErrDamaged):
		b.fail(err)
		return Internal.Errorf("stored data is damaged; the server's log names the place")
	}
	b.logger.Error("storage operation failed", "error", err)
	return Internal.Errorf("storage operation failed: %v", rootCause(err))
}

// rootCause strips the paths and steps from an error.
func rootCause(err error) error {
	for {
		switch wrapper := err.(type) { //nolint:errorlint // this is the unwrapping
		case *wal.DamageError:
			return errors.New("log is damaged")
		case interface{ Unwrap() []error }:
			err = wrapper.Unwrap()[0]
		case interface{ Unwrap() error }:
			if wrapper.Unwrap() == nil {
				return err
			}
			err = wrapper.Unwrap()
		default:
			return err
		}
	}
}
