package main

import (
	"context"

	"github.com/tidemark-db/tidemark/client"
)

type revertCommand struct {
	clientFlags
	annotationFlags
	Prefix string `arg:"" help:"The keys that begin with this; \"\" for all."`
	Before before `required:"" env:"-" placeholder:"T" help:"Go back to the state before this tid, time or date."`
	DryRun bool   `env:"-" help:"Only list what would change."`
}

func (*revertCommand) Help() string {
	return `One new transaction restores what was changed or deleted since, and deletes what was created. It can be undone.

Examples:

	tidemark revert config/ --before 2026-12-17T09:30:00Z --dry-run
	tidemark revert config/ --before 1797500000000000 -m "bad deploy"`
}

func (cmd *revertCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		done, err := c.Revert(ctx, cmd.Prefix, cmd.Before.tid, cmd.DryRun, cmd.annotation())
		if err != nil {
			return err
		}
		if !cmd.DryRun {
			defer remark(s, "changed %s", keys(done.Keys))
			return showChanged(s, &cmd.clientFlags, "changed", done)
		}
		for _, change := range done.Changes {
			if err := show(s, &cmd.clientFlags, change, describeChange(change)); err != nil {
				return err
			}
		}
		remark(s, "would change %s", keys(done.Keys))
		return nil
	})
}
