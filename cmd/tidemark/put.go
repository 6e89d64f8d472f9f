package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"mime"
	"os"
	"path/filepath"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

// smallValue is the size up to which a command holds a value in memory, and sends it with its commit.
const smallValue = 1 << 20

type putCommand struct {
	clientFlags
	annotationFlags
	Key         tidemark.Key   `arg:"" help:"The key."`
	File        string         `arg:"" type:"file" optional:"" help:"The value; standard input if absent or -."`
	ContentType string         `env:"-" help:"By default, guessed from the file's name."`
	IfTID       *tidemark.TID  `name:"if-tid" env:"-" placeholder:"TID" help:"Only if the key is at this tid; 0 if it must not exist."`
	TTL         *time.Duration `name:"ttl" env:"-" xor:"end" placeholder:"DURATION" help:"Delete the key after this time."`
	Lease       *string        `env:"-" xor:"end" placeholder:"ID" help:"Delete the key when this lease ends."`
}

func (*putCommand) Help() string {
	return `Examples:

	tidemark put logo logo.png
	tidemark put notes/today -m "first draft" --if-tid 0 < notes.txt
	echo ada | tidemark put sessions/4f2a --ttl 30m`
}

func (cmd *putCommand) Run(ctx context.Context, s streams) error {
	if err := cmd.Key.Validate(); err != nil {
		return err
	}
	write := client.Write{Key: cmd.Key, ContentType: cmp.Or(cmd.ContentType, mime.TypeByExtension(filepath.Ext(cmd.File)))}
	write.TTL, write.Lease = *cmp.Or(cmd.TTL, new(time.Duration)), *cmp.Or(cmd.Lease, new(string))
	if cmd.TTL != nil && write.TTL == 0 || cmd.Lease != nil && write.Lease == "" {
		return errors.New("--ttl is zero or --lease is empty: leave it out for a key that stays")
	}
	if cmd.File != "" && cmd.File != "-" {
		file, err := openFile(ctx, cmd.File, os.O_RDONLY)
		if err != nil {
			return err
		}
		defer file.Close()
		s.in = file
	}
	return cmd.with(ctx, s, func(c *client.Client) error {
		var err error
		if write.Value, err = io.ReadAll(io.LimitReader(s.in, smallValue)); err == nil && len(write.Value) == smallValue {
			write.Blob, err = c.Upload(ctx, newProgress(s).of(io.MultiReader(bytes.NewReader(write.Value), s.in)))
			write.Value = nil
		}
		if err != nil {
			return err
		}
		commit := client.Commit{Writes: []client.Write{write}, Annotation: cmd.annotation()}
		if cmd.IfTID != nil {
			commit.Reads = map[tidemark.Key]tidemark.TID{cmd.Key: *cmd.IfTID}
		}
		tid, err := c.Commit(ctx, commit)
		if err == nil && cmd.Client != "" {
			// Once the cursor covers the write, the next connection keeps it cached.
			_ = c.Sync(ctx)
		}
		return showTID(s, &cmd.clientFlags, tid, err)
	})
}
