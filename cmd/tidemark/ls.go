package main

import (
	"context"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type lsCommand struct {
	clientFlags
	Prefix string `arg:"" optional:"" help:"Only keys that begin with this."`
	Before before `env:"-" placeholder:"T" help:"Read the state before this tid, time or date."`
}

func (*lsCommand) Help() string {
	return `Examples:

	tidemark ls notes/
	tidemark ls --before 2026-12-17 --json`
}

func (cmd *lsCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		return showTable(s, &cmd.clientFlags, "KEY\tSIZE\tTYPE\tWRITTEN\tTID", 0, c.List(ctx, cmd.Prefix, cmd.Before.tid), func(r tidemark.Revision) []string {
			return []string{printable(string(r.Key)), humanize.IBytes(uint64(r.Size)), printable(r.ContentType), when(r.TID), r.TID.String()}
		})
	})
}
