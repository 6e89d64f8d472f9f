// Package auth decides who a caller is and what they may do.
package auth

import (
	"context"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
)

// Role is a level of access. Each includes those below it.
type Role int

// The roles. The zero value is none of them, so a route cannot be opened by leaving its role out.
const (
	// Anyone is what a route needs if it needs no credentials.
	Anyone Role = iota + 1
	Read
	Write
	Admin
)

var roleNames = map[Role]string{Anyone: "anyone", Read: "read", Write: "write", Admin: "admin"}

func (r Role) String() string { return roleNames[r] }

// ParseRole reads the name of a role that can be granted.
func ParseRole(name string) (Role, error) {
	for _, role := range [...]Role{Read, Write, Admin} {
		if strings.EqualFold(strings.TrimSpace(name), role.String()) {
			return role, nil
		}
	}
	return 0, tidemark.ErrInvalidRequest.Errorf("%q is not a role: use read, write or admin", name)
}

// Grant is what an authenticated caller may do.
type Grant struct {
	// Identity goes into the log. It is empty when access control is off.
	Identity string
	Role     Role
	// Prefix is what every key the caller touches or hears of must begin with.
	Prefix string

	// life, if set, ends when the grant is revoked, with the refusal as its cause.
	life context.Context
	// expires is zero if it never does.
	expires time.Time
}

// OnEnd has end told why, once the grant is revoked or expires. It may be told of both. stop must be called.
func (g *Grant) OnEnd(end func(cause error)) (stop func()) {
	if g.life == nil {
		return func() {}
	}
	revocation := context.AfterFunc(g.life, func() { end(context.Cause(g.life)) })
	if g.expires.IsZero() {
		return func() { revocation() }
	}
	expiry := time.AfterFunc(time.Until(g.expires), func() { end(g.expired()) })
	return func() {
		revocation()
		expiry.Stop()
	}
}

func (g *Grant) expired() error {
	return tidemark.ErrUnauthorized.Errorf("the token expired at %s: get a new one", g.expires.UTC().Format(time.RFC3339))
}

// Require refuses a caller whose role is too low. Administration concerns the
// whole store, so it also needs a grant with no prefix.
func (g *Grant) Require(role Role) error {
	switch {
	case g.Role < role:
		return tidemark.ErrForbidden.Errorf("this needs the %s role, and the caller has %s", role, g.Role)
	case role == Admin && g.Prefix != "":
		return tidemark.ErrForbidden.Errorf("this concerns the whole store, and the caller is limited to prefix %q", g.Prefix)
	}
	return nil
}

// Covers reports whether a key is within the grant.
func (g *Grant) Covers(key tidemark.Key) bool { return strings.HasPrefix(string(key), g.Prefix) }

// Allow refuses a key that is invalid or outside the grant.
func (g *Grant) Allow(key tidemark.Key) error {
	if err := key.Validate(); err != nil || g.Covers(key) {
		return err
	}
	return g.Outside()
}

// Narrow returns the part of a prefix that lies within the grant.
func (g *Grant) Narrow(prefix string) (string, error) {
	switch {
	case strings.HasPrefix(prefix, g.Prefix):
		return prefix, nil
	case strings.HasPrefix(g.Prefix, prefix):
		return g.Prefix, nil
	}
	return "", g.Outside()
}

// Outside is the refusal of something beyond the prefix. It names no other key.
func (g *Grant) Outside() error {
	return tidemark.ErrForbidden.Errorf("the caller is limited to keys that begin with %q", g.Prefix)
}
