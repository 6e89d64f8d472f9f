package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type getCommand struct {
	clientFlags
	Key    tidemark.Key `arg:"" help:"The key."`
	Before before       `env:"-" placeholder:"T" help:"Read the state before this tid, time or date."`
}

func (*getCommand) Help() string {
	return `Examples:

	tidemark get notes/today
	tidemark get notes/today --before 2026-12-17 > old.txt`
}

func (cmd *getCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		o, value, err := c.Stream(ctx, cmd.Key, cmd.Before.tid)
		if o.Stale && c.Stats().State != client.ReadOnly {
			complain(s, fmt.Errorf("warning: no server answers, so this is from the cache, as of %s", when(o.AsOf)))
		}
		if err != nil {
			return err
		}
		defer value.Close()
		if !cmd.JSON {
			_, err = io.Copy(s.out, newProgress(s).of(value))
			return err
		}
		data, err := io.ReadAll(value)
		if err != nil {
			return err
		}
		return json.NewEncoder(s.out).Encode(struct {
			tidemark.Revision
			Stale bool   `json:"stale"`
			Value []byte `json:"base64"`
		}{o.Revision, o.Stale, data})
	})
}
