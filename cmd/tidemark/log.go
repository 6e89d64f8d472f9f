package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type logCommand struct {
	clientFlags
	Prefix string `arg:"" optional:"" help:"Only keys that begin with this."`
	Limit  int    `short:"n" env:"-" default:"50" help:"The most to show; 0 for all."`
}

func (*logCommand) Help() string {
	return `Examples:

	tidemark log notes/ -n 10`
}

func (cmd *logCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		return showTable(s, &cmd.clientFlags, "TID\tTIME\tUSER\tCHANGES\tDESCRIPTION", cmd.Limit, c.Log(ctx, cmd.Prefix), func(t tidemark.Transaction) []string {
			changes := describeChange(t.Changes[0])
			if len(t.Changes) > 1 {
				changes += fmt.Sprintf(" and %d more", len(t.Changes)-1)
			}
			return []string{t.TID.String(), when(t.TID), printable(cmp.Or(t.User, t.Identity)), changes, printable(t.Description)}
		})
	})
}
