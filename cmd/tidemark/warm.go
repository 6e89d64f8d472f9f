package main

import (
	"context"
	"fmt"
	"path"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type warmCommand struct {
	clientFlags
	Path   string `arg:"" optional:"" help:"The tree, as a path at the origin; by default all of it."`
	Bodies bool   `env:"-" default:"true" negatable:"" help:"Fetch the files' contents too."`
}

func (*warmCommand) Help() string {
	return `Examples:

	tidemark warm /reports
	tidemark warm --no-bodies`
}

func (cmd *warmCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error { return cmd.walk(ctx, s, c) })
}

// walk goes through the tree a level at a time.
func (cmd *warmCommand) walk(ctx context.Context, s streams, c *client.Client) error {
	var resources, due atomic.Int64
	due.Store(time.Now().Unix())
	for level := []string{path.Clean("/" + cmd.Path)}; len(level) > 0; {
		below := make([][]string, len(level))
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(8)
		for i, id := range level {
			group.Go(func() error {
				children, err := c.Resource(tidemark.Key(id)).Warm(ctx, cmd.Bodies)
				if err != nil {
					return fmt.Errorf("%s: %w", id, err)
				}
				for _, name := range children {
					below[i] = append(below[i], path.Join(id, name))
				}
				if done, now := resources.Add(1), time.Now().Unix(); due.Swap(now) < now {
					_, _ = fmt.Fprintf(s.err, "%d resources, at %s\n", done, printable(id))
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		level = slices.Concat(below...)
	}
	return show(s, &cmd.clientFlags, map[string]int64{"resources": resources.Load()}, fmt.Sprintf("warmed %d resources", resources.Load()))
}
