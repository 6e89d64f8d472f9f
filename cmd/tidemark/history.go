package main

import (
	"cmp"
	"context"
	"iter"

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
		heading, entries, hasMeta := "TID\tTIME\tSIZE\tUSER\tDESCRIPTION", c.History(ctx, cmd.Key), false
		if !cmd.JSON {
			if entries, hasMeta = findMeta(entries, cmd.Limit); hasMeta {
				heading += "\tMETA"
			}
		}
		return showTable(s, &cmd.clientFlags, heading, cmd.Limit, entries, func(r client.HistoryEntry) []string {
			size := humanize.IBytes(uint64(r.Size))
			if r.Deleted {
				size = "deleted"
			} else if r.Erased {
				size = "erased"
			}
			row := []string{r.TID.String(), when(r.TID), size, printable(cmp.Or(r.User, r.Identity)), printable(r.Description)}
			if hasMeta {
				row = append(row, printable(string(r.Meta)))
			}
			return row
		})
	})
}

// findMeta reads up to limit entries, or all if that is 0, to learn whether any has meta. It yields them again, and any error.
func findMeta(entries iter.Seq2[client.HistoryEntry, error], limit int) (_ iter.Seq2[client.HistoryEntry, error], found bool) {
	var read []client.HistoryEntry
	var failure error
	for e, err := range entries {
		if failure = err; err != nil {
			break
		}
		if read, found = append(read, e), found || e.Meta != ""; len(read) == limit {
			break
		}
	}
	return func(yield func(client.HistoryEntry, error) bool) {
		for _, e := range read {
			if !yield(e, nil) {
				return
			}
		}
		if failure != nil {
			yield(client.HistoryEntry{}, failure)
		}
	}, found
}
