package main

import (
	"context"
	"log/slog"

	"github.com/tidemark-db/tidemark/internal/server"
	"github.com/tidemark-db/tidemark/internal/settings"
)

type serveCommand struct {
	settings.Node
	LogLevel  slog.Level `default:"info" help:"debug (which logs every request), info, warn or error."`
	LogFormat string     `default:"text" enum:"text,json" help:"text or json."`
}

func (*serveCommand) Help() string {
	return `Examples:

	tidemark serve
	tidemark serve --database-url postgres://tidemark@db/tidemark --listen :8100 --auth token`
}

func (c *serveCommand) Run(ctx context.Context, s streams) error {
	options := &slog.HandlerOptions{Level: c.LogLevel}
	logger := slog.New(slog.NewTextHandler(s.err, options))
	if c.LogFormat == "json" {
		logger = slog.New(slog.NewJSONHandler(s.err, options))
	}
	node, err := server.Start(ctx, &c.Node, logger)
	if err != nil {
		return err
	}
	defer node.Close()
	select {
	case <-ctx.Done():
		logger.Info("shutting down")
		return nil
	case err := <-node.Failed():
		return err
	}
}
