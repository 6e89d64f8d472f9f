package main

import (
	"cmp"
	"context"
	"iter"
	"strconv"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark/client"
)

type duCommand struct {
	clientFlags
	folderFlags
	Prefix string `arg:"" optional:"" help:"Only keys that begin with this."`
	Before before `env:"-" placeholder:"T" help:"Read the state before this tid, time or date."`
}

func (*duCommand) Help() string {
	return `The size is that of the values, without their history. The last line is the total.

Examples:

	tidemark du
	tidemark du notes/ --folders
	tidemark du notes/ --before 2026-12-17 --json`
}

type prefixUsage struct {
	Prefix string `json:"prefix"`
	client.Usage
}

func (cmd *duCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		return showTable(s, &cmd.clientFlags, "SIZE\tKEYS\tPREFIX", 0, cmd.measure(ctx, c), func(u prefixUsage) []string {
			return []string{humanize.IBytes(uint64(u.Size)), strconv.FormatInt(u.Keys, 10), cmp.Or(printable(u.Prefix), "(all)")}
		})
	})
}

// measure yields each folder, if they were asked for, and then the total. Its caller must stop at an error.
func (cmd *duCommand) measure(ctx context.Context, c *client.Client) iter.Seq2[prefixUsage, error] {
	return func(yield func(prefixUsage, error) bool) {
		total := prefixUsage{Prefix: cmd.Prefix}
		if cmd.delimiter() == "" {
			usage, err := c.Usage(ctx, client.Range{Prefix: cmd.Prefix}, cmd.Before.tid)
			yield(prefixUsage{cmd.Prefix, usage}, err)
			return
		}
		at, err := cmd.Before.pin(ctx, c)
		if err != nil {
			yield(total, err)
			return
		}
		for e, err := range c.Scan(ctx, client.Query{Prefix: cmd.Prefix, Delimiter: cmd.delimiter()}, at) {
			usage := client.Usage{Keys: 1, Size: e.Size}
			if e.Folder {
				usage, err = c.Usage(ctx, client.Range{Prefix: string(e.Key)}, at)
			}
			if (e.Folder || err != nil) && !yield(prefixUsage{string(e.Key), usage}, err) {
				return
			}
			total.Keys, total.Size = total.Keys+usage.Keys, total.Size+usage.Size
		}
		yield(total, nil)
	}
}
