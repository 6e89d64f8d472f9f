package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/batch"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	tokenPrefix = "tm_"
	// refreshInterval is about how long a revoked token goes on working.
	refreshInterval = time.Second
	// trustFor is how long tokens are honoured without a refresh.
	trustFor = 5 * time.Second
)

var errRevoked = tidemark.ErrUnauthorized.Errorf("the token has been revoked")

// CreateToken stores a new token and returns it. Only its hash is kept.
func CreateToken(ctx context.Context, store *pg.Store, name string, role Role, prefix string) (string, error) {
	id := strings.ToLower(rand.Text()[:10])
	token := tokenPrefix + id + "_" + rand.Text()
	hash := sha256.Sum256([]byte(token))
	return token, store.AddToken(ctx, pg.Token{ID: id, Hash: hash[:], Name: name, Role: role.String(), Prefix: prefix})
}

// TokenID returns the id within a token, or an id as it is.
func TokenID(tokenOrID string) string {
	id, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(tokenOrID), tokenPrefix), "_")
	return id
}

// Tokens authenticates requests by token, from a copy of the token table that Run keeps fresh.
type Tokens struct {
	store     *pg.Store
	refreshes *batch.Group[*error]

	mu        sync.RWMutex // guards known and refreshed
	known     map[[sha256.Size]byte]*tokenGrant
	refreshed time.Time
}

type tokenGrant struct {
	Grant
	revoke context.CancelCauseFunc
}

// NewTokens returns an authenticator for the tokens in a store.
func NewTokens(ctx context.Context, store *pg.Store) *Tokens {
	t := &Tokens{store: store}
	t.refreshes = batch.New(func(waiting []*error) {
		err := t.refresh(ctx)
		for _, result := range waiting {
			*result = err
		}
	})
	return t
}

// Run notices revocations until ctx ends.
func (t *Tokens) Run(ctx context.Context) {
	defer t.refreshes.Wait()
	for tick := time.Tick(refreshInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			// A failure shows in Authenticate, once the copy is too old to trust.
			t.refreshes.Do(new(error))
		}
	}
}

func (t *Tokens) refresh(ctx context.Context) error {
	began := time.Now()
	stored, err := t.store.Tokens(ctx)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	known := make(map[[sha256.Size]byte]*tokenGrant, len(stored))
	for _, token := range stored {
		role, err := ParseRole(token.Role)
		if err != nil || len(token.Hash) != sha256.Size {
			continue
		}
		hash := [sha256.Size]byte(token.Hash)
		if known[hash] = t.known[hash]; known[hash] == nil {
			life, revoke := context.WithCancelCause(context.Background())
			identity := strings.TrimSpace("token:" + token.ID + " " + token.Name)
			known[hash] = &tokenGrant{Grant{Identity: identity, Role: role, Prefix: token.Prefix, life: life}, revoke}
		}
	}
	for hash, grant := range t.known {
		if known[hash] == nil {
			grant.revoke(errRevoked)
		}
	}
	t.known, t.refreshed = known, began
	return nil
}

// Authenticate returns the grant of the token that a request carries.
func (t *Tokens) Authenticate(r *http.Request) (*Grant, error) {
	token := presentedToken(r)
	if token == "" {
		return nil, tidemark.ErrUnauthorized.Errorf("this server needs a token: send it as 'Authorization: Bearer TOKEN'")
	}
	if isSigned(token) {
		return nil, tidemark.ErrUnauthorized.Errorf("this server takes no signed tokens: start it with --jwt-keys, or send a token from 'tidemark token create'")
	}
	hash := sha256.Sum256([]byte(token))
	grant, fresh := t.lookUp(hash)
	if !fresh || grant == nil && strings.HasPrefix(token, tokenPrefix) {
		// A token works from the moment it is created.
		var err error
		if t.refreshes.Do(&err); err != nil {
			return nil, err
		}
		grant, _ = t.lookUp(hash)
	}
	if grant == nil {
		return nil, tidemark.ErrUnauthorized.Errorf("the token is unknown or has been revoked")
	}
	return &grant.Grant, nil
}

func (t *Tokens) lookUp(hash [sha256.Size]byte) (grant *tokenGrant, fresh bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.known[hash], time.Since(t.refreshed) < trustFor
}

var tokenForm = regexp.MustCompile(`^` + tokenPrefix + `[a-z2-7]{10}_[A-Z2-7]{26,}$`)

// HasToken reports whether a request carries what has the form of a token for a store. Another service's JWT has not.
func HasToken(r *http.Request) bool {
	token := presentedToken(r)
	return tokenForm.MatchString(token) || claimsRole(token)
}

func presentedToken(r *http.Request) string {
	if scheme, token, ok := strings.Cut(r.Header.Get("Authorization"), " "); ok && strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	if _, password, ok := r.BasicAuth(); ok {
		return strings.TrimSpace(password)
	}
	for _, offered := range r.Header.Values("Sec-WebSocket-Protocol") {
		for protocol := range strings.SplitSeq(offered, ",") {
			if token, ok := strings.CutPrefix(strings.TrimSpace(protocol), wire.TokenSubprotocol); ok {
				return token
			}
		}
	}
	return ""
}
