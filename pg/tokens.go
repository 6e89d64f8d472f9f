package pg

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

// Token is the stored record of an access token.
type Token struct {
	ID      string
	Hash    []byte
	Name    string
	Role    string
	Prefix  string
	Created time.Time
}

// AddToken stores a token.
func (s *Store) AddToken(ctx context.Context, t Token) error {
	if err := ValidatePrefix(t.Prefix); err != nil {
		return err
	}
	if len(t.Name) > 200 || !isOneLine(t.Name) {
		return tidemark.ErrInvalidRequest.Errorf("a token's name must be at most 200 bytes of UTF-8 without control characters")
	}
	// An update, so that a repeat too waits for a synchronous standby.
	return s.run(ctx, s.writes, query(`INSERT INTO tokens (id, hash, name, role, prefix) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (hash) DO UPDATE SET hash = excluded.hash`, t.ID, t.Hash, t.Name, t.Role, t.Prefix))
}

// Tokens returns the tokens that have not been revoked, oldest first.
func (s *Store) Tokens(ctx context.Context) (tokens []Token, err error) {
	err = s.run(ctx, s.loads, collect(&tokens, pgx.RowToStructByPos[Token],
		query(`SELECT id, hash, name, role, prefix, created_at FROM tokens WHERE revoked_at IS NULL ORDER BY created_at`)))
	return tokens, err
}

// RevokeToken revokes a token by its id. Repeating it is harmless.
func (s *Store) RevokeToken(ctx context.Context, id string) error {
	err := s.run(ctx, s.writes, query(`UPDATE tokens SET revoked_at = coalesce(revoked_at, now()) WHERE id = $1 RETURNING true`, id).into(nil))
	if errors.Is(err, pgx.ErrNoRows) {
		return tidemark.ErrNotFound.Errorf("there is no token with that id: 'tidemark token list' shows the ids")
	}
	return err
}
