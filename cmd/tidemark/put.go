package main

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"mime"
	"os"
	"path/filepath"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

// smallValue is the size up to which a command holds a value in memory, and sends it with its commit.
const smallValue = 1 << 20

type putCommand struct {
	clientFlags
	annotationFlags
	Key         tidemark.Key  `arg:"" help:"The key."`
	File        string        `arg:"" type:"file" optional:"" help:"The value; standard input if absent or -."`
	ContentType string        `env:"-" help:"By default, guessed from the file's name."`
	IfTID       *tidemark.TID `name:"if-tid" env:"-" placeholder:"TID" help:"Only if the key is at this tid; 0 if it must not exist."`
}

func (*putCommand) Help() string {
	return `Examples:

	tidemark put logo logo.png
	tidemark put notes/today -m "first draft" --if-tid 0 < notes.txt`
}

func (cmd *putCommand) Run(ctx context.Context, s streams) error {
	if err := cmd.Key.Validate(); err != nil {
		return err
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
		write := client.Write{Key: cmd.Key, ContentType: cmp.Or(cmd.ContentType, mime.TypeByExtension(filepath.Ext(cmd.File)))}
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
