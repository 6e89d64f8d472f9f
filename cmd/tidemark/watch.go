package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type watchCommand struct {
	clientFlags
	Prefixes []string         `arg:"" optional:"" name:"prefix" help:"Only keys that begin with one of these."`
	Since    *tidemark.TID    `env:"-" placeholder:"TID" help:"Start after this tid instead of now."`
	Space    []tidemark.Space `env:"-" help:"objects (the default), bodies, properties or children."`
	Key      []tidemark.Key   `env:"-" sep:"none" help:"Only this key, besides any prefixes. It can be repeated."`
	Values   bool             `env:"-" help:"Show what each key was set to."`
	MaxSize  *int64           `env:"-" placeholder:"BYTES" help:"With --values, give only the size of larger values (default: 65536)."`
}

func (*watchCommand) Help() string {
	return `Examples:

	tidemark watch notes/
	tidemark watch --values --key flags/beta
	tidemark watch --since 1797500000000000 --json`
}

func (cmd *watchCommand) Run(ctx context.Context, s streams) error {
	options := client.WatchOptions{Since: cmd.Since, Prefixes: cmd.Prefixes, Spaces: cmd.Space, Keys: cmd.Key, Values: cmd.Values}
	if cmd.MaxSize != nil {
		if !cmd.Values || *cmd.MaxSize < 0 {
			return errors.New("--max-size needs --values, and a number of bytes that is not negative")
		}
		options.MaxSize = cmp.Or(*cmd.MaxSize, -1)
	}
	// It loads nothing, and would keep the cache from other commands for as long as it runs.
	cmd.Client = ""
	return cmd.with(ctx, s, func(c *client.Client) error {
		began := cmp.Or(cmd.Since, new(tidemark.TIDAt(time.Now())))
		go func() {
			if _, err := c.Status(ctx); errors.Is(err, tidemark.ErrUnavailable) {
				complain(s, fmt.Errorf("warning: still trying, to show what happened after %s: %w", when(*began), err))
			}
		}()
		err := c.Watch(ctx, options, func(t tidemark.Transaction) error {
			lines := make([]string, len(t.Changes))
			for i, change := range t.Changes {
				lines[i] = fmt.Sprintf("%d  %s  %s  %s", t.TID, when(t.TID), change.Space, describeChange(change)+describeContent(change.Content))
			}
			if cmd.JSON {
				return printHarmlessJSON(s, t)
			}
			return show(s, &cmd.clientFlags, t, strings.Join(lines, "\n"))
		})
		if ctx.Err() != nil {
			return nil
		}
		return err
	})
}

// describeContent always quotes a value, so that it keeps to its line and a terminal obeys none of it.
func describeContent(c *tidemark.Content) string {
	switch value := c.Value(); {
	case c == nil:
		return ""
	case c.Erased:
		return "  (erased)"
	case int64(len(value)) != c.Size:
		return "  (" + counted(c.Size, "byte") + ")"
	default:
		return "  " + strconv.Quote(string(value))
	}
}

// printHarmlessJSON also escapes what JSON allows and a terminal may obey, such as the C1 controls.
func printHarmlessJSON(s streams, t tidemark.Transaction) error {
	encoded, err := json.Marshal(t)
	if err != nil {
		return err
	}
	var line strings.Builder
	for _, r := range string(encoded) {
		if unicode.IsPrint(r) {
			line.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&line, `\u%04x`, unit)
		}
	}
	_, err = fmt.Fprintln(s.out, line.String())
	return err
}
