package auth

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/lestrrat-go/jwx/v3/jwk"
	"github.com/lestrrat-go/jwx/v3/jws"
	"github.com/maypok86/otter/v2"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
)

const (
	maxSignedToken = 16 << 10
	// verifiedBytes bounds the memory of verified tokens, of which each takes about grantBytes besides its texts.
	verifiedBytes = 16 << 20
	grantBytes    = 256
)

var (
	errMalformed    = tidemark.ErrUnauthorized.Errorf("the token is not a well-formed signed JWT")
	errUnknownKey   = tidemark.ErrUnauthorized.Errorf("the token's key is not among the issuer's, or has been withdrawn")
	errBadSignature = tidemark.ErrUnauthorized.Errorf("the token's signature is wrong")
	errWrongKeyType = tidemark.ErrUnauthorized.Errorf("the token's alg does not suit the issuer's key")
)

// Signed authenticates requests by the JWTs of one issuer.
type Signed struct {
	issuer, audience string
	keys             *keyring
	// verified spares each request a signature check. It is keyed by the token's hash.
	verified *otter.Cache[[sha256.Size]byte, *Grant]
}

// NewSigned returns an authenticator for the issuer that the settings name. It needs Run.
func NewSigned(access *settings.Access, logger *slog.Logger) (*Signed, error) {
	keys, err := newKeyring(access.JWTKeys, access.JWTKeysAtURL(), logger)
	if err != nil {
		return nil, fmt.Errorf("--jwt-keys %s: %w", access.JWTKeys, err)
	}
	return &Signed{issuer: access.JWTIssuer, audience: access.JWTAudience, keys: keys, verified: otter.Must(&otter.Options[[sha256.Size]byte, *Grant]{
		MaximumWeight: verifiedBytes,
		Weigher: func(_ [sha256.Size]byte, g *Grant) uint32 {
			return uint32(grantBytes + len(g.Identity) + len(g.Prefix))
		},
	})}, nil
}

// Run notices new and withdrawn keys until ctx ends.
func (s *Signed) Run(ctx context.Context) { s.keys.run(ctx) }

// Or returns an authenticator that leaves requests with no JWT to another.
func (s *Signed) Or(other func(*http.Request) (*Grant, error)) func(*http.Request) (*Grant, error) {
	return func(r *http.Request) (*Grant, error) {
		if token := presentedToken(r); isSigned(token) {
			return s.authenticate(r.Context(), token)
		}
		return other(r)
	}
}

func (s *Signed) authenticate(ctx context.Context, token string) (*Grant, error) {
	hash := sha256.Sum256([]byte(token))
	grant, _ := s.verified.GetIfPresent(hash)
	// A key that was withdrawn may have been put back.
	if grant == nil || grant.life.Err() != nil {
		payload, key, err := s.verify(ctx, []byte(token))
		if err != nil {
			return nil, err
		}
		if grant, err = grantOfClaims(payload, s.issuer, s.audience); err != nil {
			return nil, err
		}
		grant.life = key.life
		s.verified.Set(hash, grant)
	}
	if !time.Now().Before(grant.expires) {
		return nil, grant.expired()
	}
	return grant, nil
}

// verify returns a token's payload, and the key that signed it.
func (s *Signed) verify(ctx context.Context, token []byte) ([]byte, *signingKey, error) {
	if len(token) > maxSignedToken {
		return nil, nil, tidemark.ErrUnauthorized.Errorf("the token is %d bytes long: the limit is %d", len(token), maxSignedToken)
	}
	message, err := jws.Parse(token, jws.WithCompact())
	if err != nil || len(message.Signatures()) != 1 {
		return nil, nil, errMalformed
	}
	header := message.Signatures()[0].ProtectedHeaders()
	id, _ := header.KeyID()
	algorithm, named := header.Algorithm()
	if !named || algorithm == jwa.NoSignature() {
		return nil, nil, tidemark.ErrUnauthorized.Errorf("the token is not signed")
	}
	payload, key, err := s.tryKeys(token, id, algorithm)
	if err == nil {
		return payload, key, nil
	}
	// Even a known id may have been given to a new key.
	if unread := s.keys.awaitReading(ctx); unread == nil {
		return s.tryKeys(token, id, algorithm)
	} else if id == "" || errors.Is(err, errUnknownKey) {
		err = unread
	}
	return nil, nil, err
}

func (s *Signed) tryKeys(token []byte, id string, algorithm jwa.SignatureAlgorithm) ([]byte, *signingKey, error) {
	refusal := errUnknownKey
	for _, key := range s.keys.current() {
		if own, _ := key.KeyID(); own != id && own != "" && id != "" {
			continue
		}
		if !suits(algorithm, key.Key) {
			if refusal == errUnknownKey {
				refusal = errWrongKeyType
			}
			continue
		}
		if payload, err := jws.Verify(token, jws.WithCompact(), jws.WithKey(algorithm, key.Key), jws.WithCritValidation(true)); err == nil {
			return payload, key, nil
		}
		refusal = errBadSignature
	}
	return nil, nil, refusal
}

var curveAlgorithms = map[jwa.EllipticCurveAlgorithm]jwa.SignatureAlgorithm{jwa.P256(): jwa.ES256(), jwa.P384(): jwa.ES384(), jwa.P521(): jwa.ES512()}

// suits keeps a token, which chooses the algorithm, from getting a public key taken for a shared secret, or for one on another curve.
func suits(algorithm jwa.SignatureAlgorithm, key jwk.Key) bool {
	if own, named := key.Algorithm(); named && own.String() != algorithm.String() {
		return false
	}
	if point, onCurve := key.(jwk.ECDSAPublicKey); onCurve {
		curve, _ := point.Crv()
		return curveAlgorithms[curve].String() == algorithm.String()
	}
	return algorithm.IsSymmetric() == (key.KeyType() == jwa.OctetSeq())
}

// isSigned reports whether a token has the form of a JWT, which no stored token has.
func isSigned(token string) bool { return strings.Count(token, ".") == 2 }

// WithAccessToken returns a request whose credentials are a token from its URL. URLs end up in
// the logs of proxies, so it must be one that expires.
func WithAccessToken(r *http.Request, token string) (*http.Request, error) {
	if !isSigned(token) {
		return nil, tidemark.ErrUnauthorized.Errorf("access_token takes only a signed token (a JWT): send any other as 'Authorization: Bearer TOKEN'")
	}
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+token)
	return r, nil
}
