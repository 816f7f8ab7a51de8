package client

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/protocol/mtw"
)

// ErrClosed is returned after Close. A publish that fails with it may have been stored all the same.
var ErrClosed = errors.New("the client or subscription is closed")

// Error is a refusal, by the server or by a check that spares the round trip. Look for an *Error with [errors.As].
type Error = mtw.Error

// A refusedError is the one failure of a connection that is not worth a retry.
type refusedError struct{ cause *Error }

func (e refusedError) Error() string { return "the server refused the connection: " + e.cause.Error() }
func (e refusedError) Unwrap() error { return e.cause }

func isRefused(err error) bool {
	_, refused := errors.AsType[refusedError](err)
	return refused
}

// connectError reads the error that answers a connect. The server's own troubles may pass, and so may a crowd.
func connectError(e *mtw.Envelope) error {
	cause := decodeError(e)
	if cause.Code >= http.StatusInternalServerError || cause.Code == http.StatusTooManyRequests || cause.Reason == reasonKicked {
		return cause
	}
	return refusedError{cause}
}

// These say that the server is closing the connection, whichever message they answer.
const (
	reasonExpired = "token_expired"
	reasonRevoked = "revoked"
	reasonKicked  = "kicked"
)

// These are a 503, after which another node may do better.
const (
	reasonUnavailable    = "unavailable"
	reasonOutcomeUnknown = "outcome_unknown"
)

func hasReason(err error, reasons ...string) bool {
	refusal, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(reasons, refusal.Reason)
}

func badRequest(format string, args ...any) *Error {
	return &Error{Code: http.StatusBadRequest, Reason: "bad_request", Message: fmt.Sprintf(format, args...)}
}

func badChannel(cause error) *Error {
	return &Error{Code: http.StatusBadRequest, Reason: "bad_channel", Message: cause.Error()}
}

func tooLarge(size int) *Error {
	message := fmt.Sprintf("the message is about %d bytes once encoded, over the limit of %d", size, mtw.MaxFrameBody)
	return &Error{Code: http.StatusRequestEntityTooLarge, Reason: "too_large", Message: message}
}

func unreadable(cause error) error { return fmt.Errorf("cannot read what the server sent: %w", cause) }

// decodeError reads an envelope of type error.
func decodeError(e *mtw.Envelope) *Error {
	var refusal Error
	if json.Unmarshal(e.Payload.Data, &refusal) != nil || refusal.Code == 0 {
		return &Error{Code: http.StatusInternalServerError, Message: fmt.Sprintf("the server sent the error %.200q", e.Payload.Data)}
	}
	return &refusal
}

// responseError reads a failed HTTP response, which may have come from a proxy or from something other than Annal.
func responseError(response *http.Response) *Error {
	var problem struct{ Reason, Detail string }
	body, _ := io.ReadAll(io.LimitReader(response.Body, 64<<10))
	if json.Unmarshal(body, &problem) != nil && len(body) > 0 {
		problem.Detail = fmt.Sprintf("the server answered %.200q", body)
	}
	return &Error{Code: response.StatusCode, Reason: problem.Reason, Message: cmp.Or(problem.Detail, http.StatusText(response.StatusCode))}
}

// describe strips a network failure of the layers that it came up through.
func describe(err error) error {
	if closed, ok := errors.AsType[websocket.CloseError](err); ok {
		if closed.Code == websocket.StatusPolicyViolation {
			return refusedError{&Error{Code: http.StatusForbidden, Reason: "forbidden", Message: strings.TrimPrefix(closed.Reason, "refused: ")}}
		}
		if closed.Reason == reasonExpired || closed.Reason == reasonRevoked {
			return refusedError{&Error{Code: http.StatusUnauthorized, Reason: closed.Reason, Message: "the credentials are no longer valid"}}
		}
		return fmt.Errorf("the server closed the connection: %s (%d)", cmp.Or(closed.Reason, "no reason given"), closed.Code)
	}
	if request, ok := errors.AsType[*url.Error](err); ok {
		return request.Err
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the connection was cut: %w", io.ErrUnexpectedEOF)
	}
	return err
}
