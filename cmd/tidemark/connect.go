package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

// clientFlags are those of every command that talks to a server.
type clientFlags struct {
	Server     []string      `group:"Connection" default:"127.0.0.1:8100" help:"A node of the store; repeatable."`
	Storage    string        `group:"Connection" default:"main" help:"The server's --name."`
	Token      string        `group:"Connection" help:"Access token. The variable keeps it out of the process list."`
	CACert     string        `group:"Connection" name:"ca-cert" type:"path" help:"PEM authorities to trust for https."`
	ClientCert string        `group:"Connection" type:"path" help:"PEM client certificate."`
	ClientKey  string        `group:"Connection" type:"path" help:"Its key, if in another file."`
	Timeout    time.Duration `group:"Connection" default:"3s" help:"How long to wait out an outage."`
	Client     string        `group:"Connection" help:"Keep a persistent cache under this name."`
	CacheDir   string        `group:"Connection" type:"path" help:"Folder of that cache."`
	JSON       bool          `help:"Print JSON, an object a line."`
}

// with runs fn with a client.
func (f *clientFlags) with(ctx context.Context, s streams, fn func(*client.Client) error) error {
	options := client.Options{
		Servers: f.Server, Storage: f.Storage, Token: f.Token, Name: f.Client, CacheDir: f.CacheDir, Timeout: f.Timeout,
		ReadOnlyFallback: true, Logger: slog.New(slog.NewTextHandler(s.err, &slog.HandlerOptions{Level: slog.LevelWarn})),
		OnState: func(state client.State) {
			if state == client.ReadOnly {
				complain(s, errors.New("warning: using a read-only node, which may be behind"))
			}
		},
	}
	if f.Client == "" {
		options.CacheSize = -1
	}
	var err error
	if options.TLS, err = f.tlsConfig(); err != nil {
		return err
	}
	c, err := client.Open(ctx, options)
	if cause := err; cause != nil && f.Client != "" {
		// Another command may have the cache, and none needs it while a server answers.
		options.CacheSize = -1
		if c, err = client.Open(ctx, options); err == nil {
			complain(s, fmt.Errorf("warning: going on without the cache: %w", cause))
		}
	}
	if err != nil {
		return err
	}
	err = interruptible(ctx, func() error { return fn(c) })
	if failure := c.Close(); failure != nil {
		complain(s, fmt.Errorf("warning: the cache was not saved: %w", failure))
	}
	return err
}

// interruptible runs fn, and abandons it soon after ctx has ended: it then waits on a pipe or a terminal, which no context reaches.
func interruptible(ctx context.Context, fn func() error) error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(250 * time.Millisecond):
		return ctx.Err()
	}
}

// before is a flag that holds a tid, a time or a date.
type before struct {
	tid tidemark.TID
	// isNumber tells that it was given as a tid.
	isNumber bool
}

func (b *before) UnmarshalText(text []byte) (err error) {
	_, err = tidemark.ParseTID(string(text))
	b.isNumber = err == nil
	b.tid, err = tidemark.ParseBefore(string(text))
	return err
}

// pin returns a bound that gives several reads the same state, as none or one in the future would not.
func (b before) pin(ctx context.Context, c *client.Client) (pinned tidemark.TID, err error) {
	err = c.View(ctx, func(s *client.Snapshot) error {
		pinned = min(cmp.Or(b.tid, s.TID()+1), s.TID()+1)
		return nil
	})
	return pinned, err
}

// annotationFlags are those of a command that commits.
type annotationFlags struct {
	User        string `help:"Who is writing, for the log."`
	Description string `short:"m" env:"-" help:"Why, for the log."`
}

func (a annotationFlags) annotation() tidemark.Annotation {
	return tidemark.Annotation{User: a.User, Description: a.Description}
}
