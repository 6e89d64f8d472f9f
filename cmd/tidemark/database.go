package main

import (
	"context"
	"log/slog"

	"github.com/tidemark-db/tidemark/internal/server"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/pg"
)

// withStore runs a command that works on the database itself, whether or not a server is running.
func withStore(ctx context.Context, s streams, where settings.Database, fn func(*pg.Store) error) error {
	logger := slog.New(slog.NewTextHandler(s.err, &slog.HandlerOptions{Level: slog.LevelWarn}))
	store, closeStore, err := server.OpenStore(ctx, where, true, pg.Config{Logger: logger})
	if err != nil {
		return err
	}
	defer closeStore()
	return fn(store)
}
