package main

import (
	"context"
	"encoding/json"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark/client"
)

type lsCommand struct {
	clientFlags
	folderFlags
	Prefix  string `arg:"" optional:"" help:"Only keys that begin with this."`
	Before  before `env:"-" placeholder:"T" help:"Read the state before this tid, time or date."`
	Start   string `env:"-" placeholder:"KEY" help:"Only keys from this one on, in byte order."`
	End     string `env:"-" placeholder:"KEY" help:"Only keys before this one."`
	Reverse bool   `short:"r" env:"-" help:"From the last key to the first."`
	Limit   int    `short:"n" env:"-" help:"The most to show; 0 for all."`
}

// folderFlags are those of a command that can go by folder.
type folderFlags struct {
	Folders   bool   `short:"d" env:"-" help:"One level only: a line for each folder under the prefix."`
	Delimiter string `env:"-" placeholder:"TEXT" help:"What ends a folder's name, if not a slash. Implies --folders."`
}

// delimiter is empty unless folders were asked for.
func (f folderFlags) delimiter() string {
	if f.Folders && f.Delimiter == "" {
		return "/"
	}
	return f.Delimiter
}

func (*lsCommand) Help() string {
	return `Examples:

	tidemark ls notes/
	tidemark ls notes/ --folders
	tidemark ls events/ --reverse -n 1
	tidemark ls events/ --start events/2026-11 --end events/2026-12
	tidemark ls --before 2026-12-17 --json`
}

func (cmd *lsCommand) Run(ctx context.Context, s streams) error {
	q := client.Query{Prefix: cmd.Prefix, Start: cmd.Start, End: cmd.End, Delimiter: cmd.delimiter(), Reverse: cmd.Reverse, Limit: cmd.Limit}
	return cmd.with(ctx, s, func(c *client.Client) error { return cmd.show(ctx, s, c, q) })
}

func (cmd *lsCommand) show(ctx context.Context, s streams, c *client.Client, q client.Query) error {
	entries := func(yield func(listed, error) bool) {
		c.Scan(ctx, q, cmd.Before.tid)(func(e client.Listed, err error) bool { return yield(listed(e), err) })
	}
	return showTable(s, &cmd.clientFlags, "KEY\tSIZE\tTYPE\tWRITTEN\tTID", 0, entries, func(e listed) []string {
		if e.Folder {
			return []string{printable(string(e.Key)), "-", "folder", "-", "-"}
		}
		return []string{printable(string(e.Key)), humanize.IBytes(uint64(e.Size)), printable(e.ContentType), when(e.TID), e.TID.String()}
	})
}

// listed is an entry as ls prints it.
type listed client.Listed

func (e listed) MarshalJSON() ([]byte, error) {
	if e.Folder {
		return json.Marshal(map[string]string{"prefix": string(e.Key)})
	}
	return json.Marshal(e.Revision)
}
