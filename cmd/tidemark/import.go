package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/cmd/tidemark/internal/jsonl"
)

type importCommand struct {
	clientFlags
	annotationFlags
	Source      string `arg:"" type:"file" optional:"" help:"A file of JSON lines, or a folder; standard input if absent or -."`
	Prefix      string `env:"-" help:"Put this before each key."`
	StripPrefix string `env:"-" placeholder:"PREFIX" help:"First take this off each key, which must begin with it."`
}

func (*importCommand) Help() string {
	return `Each line has "key", "text" or "base64", and optionally "content_type". A file in a folder has its path for a key, and a content type by its name.

It takes many transactions and deletes nothing. A key that already has its value and type is left alone, so an import that was interrupted can be run again.

Examples:

	tidemark import notes.jsonl -m "restore"
	tidemark import ./public --prefix site/
	tidemark export live/ | tidemark import --strip-prefix live/ --prefix staging/`
}

func (cmd *importCommand) Run(ctx context.Context, s streams) error {
	read := cmd.readLines
	if info, err := os.Stat(cmd.Source); err == nil && info.IsDir() && cmd.Source != "-" {
		read = cmd.readFolder
	} else if cmd.Source != "" && cmd.Source != "-" {
		file, err := openFile(ctx, cmd.Source, os.O_RDONLY)
		if err != nil {
			return err
		}
		defer file.Close()
		s.in = file
	}
	meter := newProgress(s)
	defer meter.hide()
	return cmd.with(ctx, s, func(c *client.Client) error {
		to := newImporter(c, cmd.annotation(), meter)
		err := read(ctx, s, to)
		// What came before a bad line is stored, so that it does not depend on where a batch ends.
		err = cmp.Or(to.flush(ctx), err)
		meter.hide()
		summary := fmt.Sprintf("imported %s (%s), %s unchanged", keys(to.done.Written), humanize.IBytes(uint64(to.done.Size)), humanize.Comma(to.done.Unchanged))
		switch {
		case err == nil:
			return show(s, &cmd.clientFlags, to.done, summary)
		case ctx.Err() != nil:
			return fmt.Errorf("interrupted, having %s: run it again for the rest", summary)
		case to.done.Written > 0:
			return fmt.Errorf("%w; before that, %s", err, summary)
		}
		return err
	})
}

// rename returns the key under which a name in the source is stored.
func (cmd *importCommand) rename(name string) (tidemark.Key, error) {
	rest, found := strings.CutPrefix(name, cmd.StripPrefix)
	if !found {
		return "", fmt.Errorf("key %.200q does not begin with %q (--strip-prefix)", name, cmd.StripPrefix)
	}
	key := tidemark.Key(cmd.Prefix + rest)
	return key, key.Validate()
}

func (cmd *importCommand) readLines(ctx context.Context, s streams, to *importer) error {
	lines, err := jsonl.NewReader(s.in)
	if err != nil {
		return err
	}
	value := &spool{meter: to.meter}
	defer value.close()
	for {
		value.reset()
		record, err := lines.Next(value)
		if errors.Is(err, io.EOF) {
			return nil
		}
		next := item{place: "line " + strconv.Itoa(lines.Line()), contentType: record.ContentType}
		if err == nil {
			next.key, err = cmd.rename(string(record.Key))
		}
		switch {
		case err != nil:
			return next.failed(err)
		case record.Erased:
			to.skip(s, next.place, fmt.Sprintf("the value of %q had been erased", record.Key))
		default:
			if err := to.add(ctx, next, value.contents()); err != nil {
				return err
			}
		}
	}
}

func (cmd *importCommand) readFolder(ctx context.Context, s streams, to *importer) error {
	// The walk cleans its paths, which is right only once no link comes before a "..".
	root, err := filepath.EvalSymlinks(cmd.Source)
	if err != nil {
		return err
	}
	// With the separator, a junction on Windows is followed too.
	root += string(filepath.Separator)
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		next := item{place: "file " + strconv.Quote(path), contentType: cmp.Or(mime.TypeByExtension(filepath.Ext(path)), "application/octet-stream")}
		if !entry.Type().IsRegular() {
			to.skip(s, next.place, "it is a link or a special file")
			return nil
		}
		name, err := filepath.Rel(root, path)
		if err == nil {
			next.key, err = cmd.rename(filepath.ToSlash(name))
		}
		if err != nil {
			return next.failed(err)
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		info, err := file.Stat()
		if err != nil {
			return err
		}
		to.meter.add(0, min(info.Size(), smallValue))
		return to.add(ctx, next, io.NewSectionReader(file, 0, info.Size()))
	})
}
