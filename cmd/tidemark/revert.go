package main

import (
	"context"
	"fmt"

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

// firstYear is earlier than any store.
const firstYear = 2020

// Validate refuses a number that would be taken for the time before any key, such as a year or a tid that has lost a digit.
func (cmd *revertCommand) Validate() error {
	if cmd.Before.isNumber && cmd.Before.tid.Time().Year() < firstYear {
		return fmt.Errorf("the number given to --before is no tid, as it means %s, and going back there would delete every key under the prefix: "+
			"give a tid from 'log' or a time such as 2026-12-17T09:30:00Z, or use 'rm -r' to delete them", when(cmd.Before.tid))
	}
	return nil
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
