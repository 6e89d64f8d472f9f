package main

import (
	"context"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type undoCommand struct {
	clientFlags
	annotationFlags
	TID tidemark.TID `arg:"" name:"tid" help:"The transaction, as 'log' shows it."`
}

func (*undoCommand) Help() string {
	return `Examples:

	tidemark undo 1797500000000000 -m "wrong file"`
}

func (cmd *undoCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		tid, err := c.Undo(ctx, cmd.TID, cmd.annotation())
		return showTID(s, &cmd.clientFlags, tid, err)
	})
}
