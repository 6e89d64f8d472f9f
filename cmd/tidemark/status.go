package main

import (
	"context"
	"fmt"

	"github.com/tidemark-db/tidemark/client"
)

type statusCommand struct {
	clientFlags
}

func (*statusCommand) Help() string {
	return `Examples:

	tidemark status --server https://tidemark.example:8100`
}

func (cmd *statusCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		status, err := c.Status(ctx)
		if err != nil {
			return err
		}
		return show(s, &cmd.clientFlags, status, fmt.Sprintf("name       %s\nstore id   %s\nlast tid   %d\npack tid   %d\nread-only  %t\nversion    %s",
			printable(status.Name), printable(status.StoreID), status.LastTID, status.PackTID, status.ReadOnly, printable(status.Version)))
	})
}
