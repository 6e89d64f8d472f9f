package auth

import (
	"encoding/base64"
	"encoding/json"
	"slices"
	"strings"
	"time"
	"unicode"

	strict "github.com/go-json-experiment/json"
	"github.com/lestrrat-go/jwx/v3/jwt"

	"github.com/tidemark-db/tidemark"
)

const (
	roleClaim   = "tidemark_role"
	prefixClaim = "tidemark_prefix"
	// maxSubject keeps an identity within what the log takes.
	maxSubject = 1000
	// clockSkew is how far the issuer's clock may be ahead. An expiry gets no such grace.
	clockSkew = time.Minute
	// maxExpiry is in the year 5138. A present date in milliseconds is beyond it.
	maxExpiry = 1e11
)

// grantOfClaims reads the payload of a token whose signature is right. The grant may have expired.
func grantOfClaims(payload []byte, issuer, audience string) (*Grant, error) {
	refuse := tidemark.ErrUnauthorized.Errorf
	// A lenient reading would take a null prefix for none, and two invalid subjects for the same.
	var claims map[string]any
	if strict.Unmarshal(payload, &claims) != nil {
		return nil, errMalformed
	}
	subject, _ := claims[jwt.SubjectKey].(string)
	expiry, expires := claims[jwt.ExpirationKey].(float64)
	roleName, _ := claims[roleClaim].(string)
	role, badRole := ParseRole(roleName)
	given, limited := claims[prefixClaim]
	prefix, isText := given.(string)
	switch {
	case !expires || expiry < 0 || expiry > maxExpiry:
		return nil, refuse("the token needs the claim exp: its expiry, in seconds since 1970")
	case subject == "" || len(subject) > maxSubject || strings.ContainsFunc(subject, unicode.IsControl):
		return nil, refuse("the token needs the claim sub: a string of at most %d bytes, with no control characters", maxSubject)
	case badRole != nil:
		return nil, refuse("the token needs the claim %s: read, write or admin", roleClaim)
	case limited && (!isText || strings.ContainsRune(prefix, 0)):
		return nil, refuse("the token's %s must be a string, with no NUL character", prefixClaim)
	}

	token := jwt.New()
	if json.Unmarshal(payload, token) != nil {
		return nil, errMalformed
	}
	issuedBy, _ := token.Issuer()
	audiences, _ := token.Audience()
	switch from, _ := token.NotBefore(); {
	case issuedBy != issuer:
		return nil, refuse("the token's iss is not this server's --jwt-issuer %q", issuer)
	case !slices.Contains(audiences, audience):
		return nil, refuse("the token's aud lacks this server's --jwt-audience %q", audience)
	case time.Until(from) > clockSkew:
		return nil, refuse("the token is not valid before %s", from.UTC().Format(time.RFC3339))
	}
	return &Grant{Identity: "jwt:" + subject, Role: role, Prefix: prefix, expires: time.UnixMilli(int64(expiry * 1000))}, nil
}

// claimsRole reports whether a token, valid or not, is a JWT that names a role here.
func claimsRole(token string) bool {
	if !isSigned(token) {
		return false
	}
	payload, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(strings.Split(token, ".")[1], "="))
	var claims map[string]json.RawMessage
	return json.Unmarshal(payload, &claims) == nil && claims[roleClaim] != nil
}
