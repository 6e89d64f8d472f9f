package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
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

// keys counts them in words.
func keys[N int | int64](n N) string { return counted(int64(n), "key") }

func counted(n int64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return humanize.Comma(n) + " " + thing + "s"
}

// remark tells the user something that is no part of the output.
func remark(s streams, format string, args ...any) { complain(s, fmt.Errorf(format, args...)) }

// showChanged prints the tid of a write to many keys, unless it found nothing to do and has none.
func showChanged(s streams, f *clientFlags, verb string, done client.Changed) error {
	result := map[string]int64{verb: int64(done.Keys)}
	if done.TID != 0 {
		result["tid"] = int64(done.TID)
	} else if !f.JSON {
		return nil
	}
	return show(s, f, result, done.TID.String())
}
