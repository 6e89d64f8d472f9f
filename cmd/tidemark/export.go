package main

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/cmd/tidemark/internal/jsonl"
)

type exportCommand struct {
	clientFlags
	Prefix string `arg:"" optional:"" help:"Only keys that begin with this."`
	Before before `env:"-" placeholder:"T" help:"Read the state before this tid, time or date."`
	Output string `type:"file" short:"o" env:"-" placeholder:"FILE" help:"Write this file, which appears once it is complete; compressed if it ends in .gz. By default, standard output."`
}

func (*exportCommand) Help() string {
	return `Each line has "key", "content_type", and the value as "text" or "base64". All are from one snapshot.

Examples:

	tidemark export notes/ -o notes.jsonl
	tidemark export --before 2026-12-17 -o all.jsonl.gz
	tidemark export notes/ | tidemark import --server other:8100`
}

// listedValue is the size up to which a value comes with its page. It is decoded whole, and escapes can make it six times as long.
const listedValue = 256 << 10

// exported is what an export has written.
type exported struct {
	Keys   int64 `json:"keys"`
	Size   int64 `json:"size"`
	Erased int64 `json:"erased"`
	// Before gives the same export again.
	Before tidemark.TID `json:"before"`
}

func (cmd *exportCommand) Run(ctx context.Context, s streams) error {
	var done exported
	if cmd.Output == "" || cmd.Output == "-" || isFile(s.out, cmd.Output) {
		return cmd.write(ctx, s, s.out, &done)
	}
	if err := writeWhole(ctx, cmd.Output, func(file *os.File) error {
		if !strings.HasSuffix(cmd.Output, ".gz") {
			return cmd.write(ctx, s, file, &done)
		}
		zipped := gzip.NewWriter(file)
		if err := cmd.write(ctx, s, zipped, &done); err != nil {
			return err
		}
		return zipped.Close()
	}); err != nil {
		return err
	}
	return show(s, &cmd.clientFlags, done, fmt.Sprintf("exported %s (%s)", keys(done.Keys), humanize.IBytes(uint64(done.Size))))
}

func (cmd *exportCommand) write(ctx context.Context, s streams, out io.Writer, done *exported) error {
	meter := newProgress(s)
	if isTerminal(out) {
		meter = new(progress)
	}
	defer meter.hide()
	// writing is held by a walk, which an interruption leaves behind if its output is blocked.
	var writing sync.Mutex
	lines := jsonl.NewWriter(out)
	err := cmd.with(ctx, s, func(c *client.Client) error {
		writing.Lock()
		defer writing.Unlock()
		return cmp.Or(cmd.walk(ctx, s, c, lines, meter, done), lines.Flush())
	})
	if err != nil && !isTerminal(out) && writing.TryLock() {
		_ = interruptible(ctx, lines.Abandon)
	}
	return err
}

func (cmd *exportCommand) walk(ctx context.Context, s streams, c *client.Client, lines *jsonl.Writer, meter *progress, done *exported) (err error) {
	if done.Before, err = cmd.Before.pin(ctx, c); err != nil {
		return err
	}
	leased := 0
	for e, err := range c.Scan(ctx, client.Query{Prefix: cmd.Prefix, Values: true, MaxSize: listedValue}, done.Before) {
		if err != nil {
			return err
		}
		if err := lines.Write(jsonl.Record{Key: e.Key, ContentType: e.ContentType, Erased: e.Erased}, func() (io.ReadCloser, error) {
			if e.Value != nil {
				return io.NopCloser(bytes.NewReader(e.Value)), nil
			}
			_, value, err := c.Stream(ctx, e.Key, done.Before)
			return struct {
				io.Reader
				io.Closer
			}{meter.of(value), value}, err
		}); err != nil {
			return fmt.Errorf("key %q: %w", e.Key, err)
		}
		if e.Lease != "" {
			leased++
		}
		if meter.add(1, int64(len(e.Value))); e.Erased {
			meter.hide()
			remark(s, "warning: the value of %q has been erased, so its line has none", e.Key)
			done.Erased++
		} else {
			done.Keys, done.Size = done.Keys+1, done.Size+e.Size
		}
	}
	if leased > 0 {
		meter.hide()
		remark(s, "warning: %s had a lease or a ttl, which an import will not restore", keys(leased))
	}
	return nil
}
