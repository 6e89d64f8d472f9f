package server

import (
	"context"
	"errors"

	"github.com/tidemark-db/tidemark/internal/privatepg"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/pg"
)

// OpenStore opens the store that the database flags name, starting the private
// PostgreSQL if they name no other. With share, a private one that a server is
// already running will do. The function returned undoes it all.
func OpenStore(ctx context.Context, where settings.Database, share bool, config pg.Config) (*pg.Store, func(), error) {
	config.URL = where.DatabaseURL
	stop := func() {}
	if config.URL == "" {
		private, err := startPrivate(ctx, where.DataDir, config)
		if err != nil && (!share || !errors.Is(err, privatepg.ErrInUse)) {
			return nil, nil, err
		}
		config.URL = private.URL()
		config.Logger.Info("using a private PostgreSQL", "data_dir", private.Dir(), "database_url", config.URL)
		stop = func() {
			if err := private.Stop(); err != nil {
				config.Logger.Warn("stop the private PostgreSQL", "error", err)
			}
		}
		// Nobody else could create or migrate this database.
		if config.ReadOnly {
			store, err := pg.Open(ctx, pg.Config{URL: config.URL, Logger: config.Logger})
			if err != nil {
				stop()
				return nil, nil, err
			}
			store.Close()
		}
	}
	store, err := pg.Open(ctx, config)
	if err != nil {
		stop()
		return nil, nil, err
	}
	return store, func() {
		store.Close()
		stop()
	}, nil
}

func startPrivate(ctx context.Context, dir string, config pg.Config) (_ *privatepg.Server, err error) {
	if dir == "" {
		if dir, err = privatepg.DefaultDir(); err != nil {
			return nil, err
		}
	}
	return privatepg.Start(ctx, dir, config.Logger)
}
