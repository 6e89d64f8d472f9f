package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark"
)

// printable quotes text that a terminal might obey, or show as something else.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func when(tid tidemark.TID) string { return tid.Time().Format(time.RFC3339) }

// show prints one result: as JSON if asked, else as text.
func show[T any](s streams, f *clientFlags, value T, text string) error {
	if f.JSON {
		return json.NewEncoder(s.out).Encode(value)
	}
	_, err := fmt.Fprintln(s.out, text)
	return err
}

func showTID(s streams, f *clientFlags, tid tidemark.TID, err error) error {
	if err != nil {
		return err
	}
	return show(s, f, map[string]tidemark.TID{"tid": tid}, tid.String())
}

// showTable prints up to limit entries, or all if that is 0.
func showTable[T any](s streams, f *clientFlags, heading string, limit int, entries iter.Seq2[T, error], row func(T) []string) error {
	table, shown := tabwriter.NewWriter(s.out, 0, 0, 2, ' ', 0), 0
	for entry, err := range entries {
		switch {
		case err != nil:
		case f.JSON:
			err = json.NewEncoder(s.out).Encode(entry)
		default:
			if shown == 0 {
				_, _ = fmt.Fprintln(table, heading)
			}
			_, err = fmt.Fprintln(table, strings.Join(row(entry), "\t"))
		}
		if shown++; err != nil || shown == limit {
			return cmp.Or(err, table.Flush())
		}
	}
	return table.Flush()
}

func describeChange(c tidemark.Change) string {
	if c.Deleted {
		return "delete " + printable(string(c.Key))
	}
	return "put " + printable(string(c.Key))
}

// progress reports on a transfer that has taken over a second, if standard error is a terminal.
type progress struct {
	io.Reader
	terminal io.Writer
	done     uint64
	due      time.Time
	shown    bool
}

func withProgress(s streams, r io.Reader) io.Reader {
	if file, ok := s.err.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
			return &progress{Reader: r, terminal: file, due: time.Now().Add(time.Second)}
		}
	}
	return r
}

func (p *progress) Read(buffer []byte) (int, error) {
	n, err := p.Reader.Read(buffer)
	p.done += uint64(n)
	if err != nil && p.shown {
		_, _ = fmt.Fprint(p.terminal, "\r\x1b[K")
	} else if err == nil && time.Now().After(p.due) {
		p.due, p.shown = time.Now().Add(200*time.Millisecond), true
		_, _ = fmt.Fprintf(p.terminal, "\r%s\x1b[K", humanize.IBytes(p.done))
	}
	return n, err
}
