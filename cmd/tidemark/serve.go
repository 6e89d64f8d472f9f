package main

import (
	"context"
	"log/slog"
	"os"
	"runtime"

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
	// Never touched, this takes no memory itself, but has the collector wait for that much more garbage.
	// A nearly empty heap would otherwise be collected many times a second.
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		defer runtime.KeepAlive(make([]byte, 32<<20))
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
