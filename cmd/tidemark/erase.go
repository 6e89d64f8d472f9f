package main

import (
	"context"
	"errors"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type eraseCommand struct {
	clientFlags
	Key tidemark.Key `arg:"" help:"The key."`
}

const beyondErase = "backups, exports, PostgreSQL's WAL and rows not yet vacuumed, other clients' caches, or the same bytes under another key"

func (*eraseCommand) Help() string {
	return `This cannot be undone, and needs the role admin. The current value stays, so overwrite or delete the key first. Its history stays too, without the values.

It cannot reach ` + beyondErase + `.

Examples:

	tidemark rm config/password
	tidemark erase config/password`
}

func (cmd *eraseCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		erased, err := c.Erase(ctx, cmd.Key)
		if err != nil {
			return err
		}
		err = show(s, &cmd.clientFlags, map[string]int{"erased": erased}, "erased "+counted(int64(erased), "past value"))
		// If the history cannot be read, the warning is given all the same.
		for newest, failure := range c.History(ctx, cmd.Key) {
			if newest.Exists() || failure != nil && !errors.Is(failure, tidemark.ErrNotFound) {
				remark(s, "the current value stays: to destroy it too, overwrite or delete the key and erase again")
			}
			break
		}
		remark(s, "an erase cannot reach %s", beyondErase)
		return err
	})
}
