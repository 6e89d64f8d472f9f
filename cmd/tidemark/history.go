package main

import (
	"cmp"
	"context"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type historyCommand struct {
	clientFlags
	Key   tidemark.Key `arg:"" help:"The key."`
	Limit int          `short:"n" env:"-" default:"50" help:"The most to show; 0 for all."`
}

func (*historyCommand) Help() string {
	return `Examples:

	tidemark history notes/today -n 5`
}

func (cmd *historyCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		return showTable(s, &cmd.clientFlags, "TID\tTIME\tSIZE\tUSER\tDESCRIPTION\tMETA", cmd.Limit, c.History(ctx, cmd.Key), func(r client.HistoryEntry) []string {
			size := humanize.IBytes(uint64(r.Size))
			if r.Deleted {
				size = "deleted"
			} else if r.Erased {
				size = "erased"
			}
			return []string{r.TID.String(), when(r.TID), size, printable(cmp.Or(r.User, r.Identity)), printable(r.Description), printable(string(r.Meta))}
		})
	})
}
