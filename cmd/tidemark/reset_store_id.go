package main

import (
	"context"
	"fmt"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/pg"
)

type resetStoreIDCommand struct{ settings.Database }

func (*resetStoreIDCommand) Help() string {
	return "Run it after a restore or a failover during which the database's clock was behind the last tid. No data is changed."
}

func (c *resetStoreIDCommand) Run(ctx context.Context, s streams) error {
	return withStore(ctx, s, c.Database, func(store *pg.Store) error {
		id, err := store.ResetStoreID(ctx)
		if err == nil {
			_, err = fmt.Fprintln(s.out, id)
		}
		return err
	})
}
