package client

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

var (
	// errNoReply marks a request that may or may not have reached a node.
	errNoReply      = tidemark.ErrUnavailable.Errorf("no reply from the server")
	errOtherStorage = errors.New("wrong storage")
)

// noReply keeps only the text of its causes, so that a context of the client's own cannot pass for the caller's.
func noReply(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errNoReply, fmt.Sprintf(format, args...))
}

func silentFor(server string, silence time.Duration) error {
	return noReply("%s has been silent for %s", server, silence)
}

// withoutURL drops the method and the URL that an http.Client puts before a failure.
func withoutURL(err error) error {
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	}
	return err
}

// final is a failure that is not to be retried, whatever its code.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

// isTransient reports whether the same request may succeed later, or on another node.
func isTransient(err error) bool {
	if _, isFinal := errors.AsType[final](err); err == nil || isFinal {
		return false
	}
	return isAny(err, tidemark.ErrUnavailable, tidemark.ErrOverloaded, tidemark.ErrBehind, tidemark.ErrOutcomeUnknown, tidemark.ErrVerifyRequired)
}

// isRefusal reports whether a connection failed for a reason that waiting will not mend.
func isRefusal(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted || isAny(err, errOtherStorage, tidemark.ErrUnauthorized, tidemark.ErrForbidden)
}

// leavesDoubt reports whether a write that was sent, and failed so, may have taken effect.
func leavesDoubt(err error) bool {
	return isAny(err, errNoReply, tidemark.ErrOutcomeUnknown, tidemark.ErrInternal)
}

func isAny(err error, targets ...error) bool {
	for _, target := range targets {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}

// refusedUnsent holds the statuses with which a proxy turns a request away. With
// any other it may be showing an error page for a request that it did pass on.
var refusedUnsent = map[int]tidemark.Code{
	http.StatusUnauthorized:                tidemark.ErrUnauthorized,
	http.StatusProxyAuthRequired:           tidemark.ErrUnauthorized,
	http.StatusForbidden:                   tidemark.ErrForbidden,
	http.StatusRequestEntityTooLarge:       tidemark.ErrTooLarge,
	http.StatusRequestURITooLong:           tidemark.ErrTooLarge,
	http.StatusRequestHeaderFieldsTooLarge: tidemark.ErrTooLarge,
	http.StatusTooManyRequests:             tidemark.ErrOverloaded,
}

// proxyRefusal is an error for one of those.
type proxyRefusal struct{ error }

func (p proxyRefusal) Unwrap() error { return p.error }

func isNodesProblem(response *http.Response) bool {
	return strings.HasPrefix(response.Header.Get("Content-Type"), "application/problem+json")
}

// problem reads an error reply, which may be a node's or a proxy's.
func problem(response *http.Response) error {
	if isNodesProblem(response) {
		reply := wire.Problem{Error: new(tidemark.Error)}
		if json.NewDecoder(io.LimitReader(response.Body, 64<<20)).Decode(&reply) == nil && reply.Code != "" {
			return reply.Error
		}
	}
	if code, refused := refusedUnsent[response.StatusCode]; refused {
		return proxyRefusal{code.Errorf("a proxy in front of the server refused the request: %d %s", response.StatusCode, http.StatusText(response.StatusCode))}
	}
	return foreign(response)
}

// foreign is the error for a reply that no node would have given to the request.
func foreign(response *http.Response) error {
	if to := response.Header.Get("Location"); to != "" {
		return noReply("got a redirect to %.200q", to)
	}
	return noReply("got %d %s with %.60q, which is not Tidemark's answer: check the address, and any proxy in between",
		response.StatusCode, http.StatusText(response.StatusCode), response.Header.Get("Content-Type"))
}
