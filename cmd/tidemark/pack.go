package main

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark/client"
)

type packCommand struct {
	clientFlags
	Before before `required:"" env:"-" placeholder:"T" help:"Keep what reads at or after this tid, time or date need."`
	DryRun bool   `env:"-" help:"Only report what would be freed."`
}

func (*packCommand) Help() string {
	return `Examples:

	tidemark pack --before 2026-01-01 --dry-run`
}

func (cmd *packCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		report, err := c.Pack(ctx, cmd.Before.tid, cmd.DryRun)
		if err != nil {
			return err
		}
		verb := "freed"
		if report.DryRun {
			verb = "would free"
		}
		return show(s, &cmd.clientFlags, report, fmt.Sprintf("%s %d revisions (%s)", verb, report.Revisions, humanize.IBytes(uint64(report.Bytes))))
	})
}
