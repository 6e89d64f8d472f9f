package main

import (
	"context"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type rmCommand struct {
	clientFlags
	annotationFlags
	Key tidemark.Key `arg:"" help:"The key."`
}

func (*rmCommand) Help() string {
	return `Examples:

	tidemark rm notes/today -m "done with it"`
}

func (cmd *rmCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		o, value, err := c.Stream(ctx, cmd.Key, 0)
		if err != nil {
			return err
		}
		_ = value.Close()
		tid, err := c.Commit(ctx, client.Commit{
			Writes: []client.Write{{Key: cmd.Key, Delete: true}}, Reads: map[tidemark.Key]tidemark.TID{cmd.Key: o.TID}, Annotation: cmd.annotation(),
		})
		return showTID(s, &cmd.clientFlags, tid, err)
	})
}
