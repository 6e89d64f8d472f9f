package main

import (
	"context"
	"errors"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

type rmCommand struct {
	clientFlags
	annotationFlags
	Key       string `arg:"" help:"The key or, with -r, the prefix."`
	Recursive bool   `short:"r" env:"-" help:"Delete every key that begins with it."`
	DryRun    bool   `env:"-" help:"Only list what would be deleted."`
}

func (*rmCommand) Help() string {
	return `With -r the keys go in one transaction or, if they are more than the server's --max-keys, in several.
A prefix is not a folder: "notes" also takes "notes-old/a", and "notes/" does not.

Examples:

	tidemark rm notes/today -m "done with it"
	tidemark rm -r notes/ --dry-run
	tidemark rm -r notes/`
}

// Validate holds only a key to the rules for one: a prefix may end in the middle of a segment, as "a/." does.
func (cmd *rmCommand) Validate() error {
	switch {
	case !cmd.Recursive:
		return tidemark.Key(cmd.Key).Validate()
	case cmd.Key == "":
		return errors.New("the prefix is empty, which would delete every key: name one")
	}
	return nil
}

func (cmd *rmCommand) Run(ctx context.Context, s streams) error {
	return cmd.with(ctx, s, func(c *client.Client) error {
		switch {
		case !cmd.Recursive:
			return cmd.deleteKey(ctx, s, c)
		case cmd.DryRun:
			return cmd.listPrefix(ctx, s, c)
		}
		return cmd.deletePrefix(ctx, s, c)
	})
}

func (cmd *rmCommand) deleteKey(ctx context.Context, s streams, c *client.Client) error {
	key := tidemark.Key(cmd.Key)
	o, value, err := c.Stream(ctx, key, 0)
	if err != nil {
		return err
	}
	if _ = value.Close(); cmd.DryRun {
		return cmd.showDeletion(s, key)
	}
	tid, err := c.Commit(ctx, client.Commit{
		Writes: []client.Write{{Key: key, Delete: true}}, Reads: map[tidemark.Key]tidemark.TID{key: o.TID}, Annotation: cmd.annotation(),
	})
	return showTID(s, &cmd.clientFlags, tid, err)
}

func (cmd *rmCommand) showDeletion(s streams, key tidemark.Key) error {
	change := tidemark.Change{Space: tidemark.Objects, Key: key, Deleted: true}
	return show(s, &cmd.clientFlags, change, describeChange(change))
}

func (cmd *rmCommand) listPrefix(ctx context.Context, s streams, c *client.Client) error {
	now, err := before{}.pin(ctx, c)
	if err != nil {
		return err
	}
	// A listing is narrowed to what the caller may see. The dry run of a revert is refused where a delete would be.
	if _, err := c.Revert(ctx, cmd.Key, now, true, tidemark.Annotation{}); errors.Is(err, tidemark.ErrForbidden) {
		return err
	}
	found := 0
	for r, err := range c.List(ctx, cmd.Key, 0) {
		if found++; err == nil {
			err = cmd.showDeletion(s, r.Key)
		}
		if err != nil {
			return err
		}
	}
	remark(s, "would delete %s", keys(found))
	return nil
}

// deletePrefix tries the whole prefix at once. Only the server's refusals tell how many keys a step may have.
func (cmd *rmCommand) deletePrefix(ctx context.Context, s streams, c *client.Client) (err error) {
	const usualMaxKeys = 10_000
	step, size, deleted := client.Range{Prefix: cmd.Key}, 0, 0
	for {
		var done client.Changed
		if size > 0 {
			step.End, err = keyAfter(ctx, c, step, size)
		}
		if err == nil {
			done, err = c.DeleteRange(ctx, step, cmd.annotation())
		}
		switch tooMany := err != nil && strings.Contains(err.Error(), "--max-keys"); {
		case tooMany && size == 0:
			remark(s, "there are more keys than one transaction may hold (--max-keys): deleting them in steps")
			size = usualMaxKeys
			continue
		case tooMany && size > 1:
			size /= 2
			continue
		case err == nil:
			deleted, err = deleted+done.Keys, showChanged(s, &cmd.clientFlags, "deleted", done)
		}
		switch {
		case err != nil && deleted > 0:
			remark(s, "deleted %s so far: run it again for the rest", keys(deleted))
			return err
		case err != nil:
			return err
		case step.End == "":
			remark(s, "deleted %s", keys(deleted))
			return nil
		}
		step.Start = step.End
	}
}

// keyAfter returns the key that follows the first n from a range's start, or "" if there is none.
func keyAfter(ctx context.Context, c *client.Client, from client.Range, n int) (string, error) {
	for e, err := range c.Scan(ctx, client.Query{Prefix: from.Prefix, Start: from.Start, Limit: n + 1}, 0) {
		if n--; err != nil || n < 0 {
			return string(e.Key), err
		}
	}
	return "", nil
}
