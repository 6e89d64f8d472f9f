package main

import (
	"context"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/pg"
)

type tokenCommand struct {
	settings.Database
	Create tokenCreateCommand `cmd:"" help:"Create a token and print it. It cannot be shown again."`
	List   tokenListCommand   `cmd:"" help:"List the tokens that work."`
	Revoke tokenRevokeCommand `cmd:"" help:"Revoke a token, and end its open streams."`
}

// These flags have no variables: TIDEMARK_NAME, for one, names the store.
type tokenCreateCommand struct {
	Role   string `required:"" env:"-" enum:"read,write,admin" help:"read, write or admin."`
	Prefix string `env:"-" help:"Limit the token to keys that begin with this."`
	Name   string `env:"-" help:"Who it is for, as the log will show."`
}

func (*tokenCreateCommand) Help() string {
	return `Example:

	export TIDEMARK_TOKEN=$(tidemark token create --role write --prefix shop/ --name checkout)`
}

func (c *tokenCreateCommand) Run(ctx context.Context, s streams, parent *tokenCommand) error {
	role, err := auth.ParseRole(c.Role)
	if err != nil {
		return err
	}
	return withStore(ctx, s, parent.Database, func(store *pg.Store) error {
		token, err := auth.CreateToken(ctx, store, c.Name, role, c.Prefix)
		if err == nil {
			_, err = fmt.Fprintln(s.out, token)
		}
		return err
	})
}

type tokenListCommand struct{}

func (*tokenListCommand) Run(ctx context.Context, s streams, parent *tokenCommand) error {
	return withStore(ctx, s, parent.Database, func(store *pg.Store) error {
		tokens, err := store.Tokens(ctx)
		if err != nil {
			return err
		}
		table := tabwriter.NewWriter(s.out, 0, 0, 2, ' ', 0)
		_, _ = fmt.Fprintln(table, "ID\tROLE\tPREFIX\tNAME\tCREATED")
		for _, t := range tokens {
			_, _ = fmt.Fprintf(table, "%s\t%s\t%q\t%q\t%s\n", t.ID, t.Role, t.Prefix, t.Name, t.Created.UTC().Format(time.RFC3339))
		}
		return table.Flush()
	})
}

type tokenRevokeCommand struct {
	ID string `arg:"" help:"The id that 'token list' shows, or the token itself."`
}

func (c *tokenRevokeCommand) Run(ctx context.Context, s streams, parent *tokenCommand) error {
	return withStore(ctx, s, parent.Database, func(store *pg.Store) error { return store.RevokeToken(ctx, auth.TokenID(c.ID)) })
}
