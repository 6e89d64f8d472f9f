package main

import (
	"context"
	"fmt"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/pg"
)

type finishUpgradeCommand struct{ settings.Database }

func (*finishUpgradeCommand) Help() string {
	return "Run it with the new binary when every node has been replaced. No data is changed."
}

func (c *finishUpgradeCommand) Run(ctx context.Context, s streams) error {
	return withStore(ctx, s, c.Database, func(store *pg.Store) error {
		dropped, err := store.FinishUpgrade(ctx)
		if err == nil {
			_, err = fmt.Fprintf(s.out, "dropped %d routines of other releases\n", dropped)
		}
		return err
	})
}
