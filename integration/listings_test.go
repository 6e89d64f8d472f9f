package integration_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// listPages reads a listing to its end, and calls between before each page but the first.
func listPages(c testnode.Client, query string, between func()) (pages []wire.ValueListing) {
	for cursor := ""; ; between() {
		page := testnode.Decode[wire.ValueListing](c.Get("/v1/objects?" + query + cursor))
		pages = append(pages, page)
		if cursor = "&cursor=" + page.NextCursor; page.NextCursor == "" {
			return pages
		}
	}
}

// describeListed gives an object's key, and its value if it has one.
func describeListed(o wire.Listed) string {
	if o.Text != nil {
		return string(o.Key) + "=" + *o.Text
	}
	return string(o.Key)
}

// listed gives all of a listing's objects, then its prefixes in brackets.
func listed(c testnode.Client, query string) string {
	var objects, prefixes []string
	for _, page := range listPages(c, query, func() {}) {
		for _, o := range page.Objects {
			objects = append(objects, describeListed(o))
		}
		for _, prefix := range page.Prefixes {
			prefixes = append(prefixes, "["+prefix+"]")
		}
	}
	return strings.Join(append(objects, prefixes...), " ")
}

func putAll(c testnode.Client, keys ...string) (last tidemark.TID) {
	for _, key := range keys {
		last = c.Put(key, "x")
	}
	return last
}

func TestStartOrEndOutsideThePrefixShowsNothingFromOutside(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	putAll(n.Client, "a", "m", "m/1", "m/2", "m0", "z")
	for query, want := range map[string]string{
		"start=a": "m/1 m/2", "end=zz": "m/1 m/2", "start=a&end=zz&order=desc": "m/2 m/1", "start=m/2&end=": "m/2", "end=m/2&order=desc": "m/1",
		"start=m0": "", "start=m0&order=desc": "", "end=m": "", "end=m&order=desc": "", "start=m/2&end=m/1": "",
		"start=m/1%00": "m/2", "end=m/1%00&order=desc": "m/1",
	} {
		equal(t, query, listed(n.Client, "prefix=m/&limit=1&"+query), want)
	}
	equal(t, "deleted", deletePrefix(n.Client, "m/&start=a&end=zz").Deleted, 2)
	equal(t, "what is left", listed(n.Client, ""), "a m m0 z")
}

func TestFolderIsListedOnlyIfALiveKeyLiesAmongItsManyDeletedOnes(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for _, prefix := range []string{"emptied/", "first/b", "last/b"} {
		n.Post("/v1/commit", manyWrites(prefix, 2500)).Want(200)
	}
	full := putAll(n.Client, "a", "first/a", "last/c", "z")
	n.Post("/v1/commit", `{"writes":[{"prefix":"emptied/","delete":true},{"prefix":"first/b","delete":true},{"prefix":"last/b","delete":true}]}`).Want(200)
	equal(t, "ascending", listed(n.Client, "delimiter=/&limit=1"), "a z [first/] [last/]")
	equal(t, "descending", listed(n.Client, "delimiter=/&order=desc"), "z a [last/] [first/]")
	equal(t, "in the past", listed(n.Client, fmt.Sprint("delimiter=/&before=", full+1)), "a z [emptied/] [first/] [last/]")
	equal(t, "keys", testnode.Decode[wire.Usage](n.Get("/v1/usage")).Keys, 4)
}

func TestListedValuesAreByteExact(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	// Runes of three bytes straddle every boundary that is a power of two.
	euros := strings.Repeat("€", 200_000)
	values := map[string]string{
		"empty": "", "nul": "a\x00b", "invalid": "a\xffb", "surrogate": "\xed\xa0\x80", "escapes": "\ufeff\"\\<\u2028\r\n\x7f\ufffd\U0010FFFF",
		"at the limit": euros[:65535] + "x", "past the limit": euros[:65535] + "xy",
		"binary blob": noise(300 << 10), "text blob": euros, "blob cut in a rune": euros[:len(euros)-1], "blob spoilt late": euros + "\xff.",
	}
	for key, value := range values {
		n.Put(key, value)
	}
	for query, maxSize := range map[string]int{"": 65536, "&max_size=0": 0, "&max_size=3": 3, "&max_size=1000000000000": 1e12} {
		objects := testnode.Decode[wire.ValueListing](n.Get("/v1/objects?values=true" + query)).Objects
		equal(t, "objects", len(objects), len(values))
		for _, got := range objects {
			value, want := values[string(got.Key)], wire.Listed{Revision: got.Revision}
			switch want.Size = int64(len(value)); {
			case len(value) > maxSize:
			case utf8.ValidString(value):
				want.Text = &value
			default:
				want.Base64 = wire.Bytes(value)
			}
			equal(t, string(got.Key)+query, toJSON(got), toJSON(want))
		}
	}
}

func TestPageOfValuesIsBoundedInBytes(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	sizes := slices.Concat(slices.Repeat([]int{60 << 10}, 100), []int{5 << 20, 1})
	for i, size := range sizes {
		n.Put(fmt.Sprintf("%03d", i), strings.Repeat("x", size))
	}
	var got []int
	pages := listPages(n.Client, "values=true&max_size=10000000", func() {})
	for _, page := range pages {
		for _, o := range page.Objects {
			got = append(got, len(describeListed(o))-len("000="))
		}
	}
	atMost(t, "objects of 60 KiB in a page", len(pages[0].Objects), 80)
	equal(t, "sizes", got, sizes)
}

func TestPrefixRequestThatMakesNoSenseIsRefused(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	tid := n.Put("k", "x")
	tooMany := strings.Repeat(`{"prefix":"a","as_of":0},`, 1000)
	for _, request := range []string{
		"GET /v1/objects?order=up ", "GET /v1/objects?max_size=1 ", "GET /v1/objects?values=true&max_size=-1 ", "GET /v1/objects?values=maybe ",
		"GET /v1/objects?delimiter=%FF ", "GET /v1/objects?delimiter=%00 ", "GET /v1/objects?start=%FF ", "GET /v1/usage?delimiter=/ ",
		"DELETE /v1/objects ", "DELETE /v1/objects?prefix= ", "DELETE /v1/objects?start=a ", "DELETE /v1/objects?prefix=k&before=1 ", "DELETE /v1/objects?prefix=k&end=%FF ",
		`POST /v1/revert {"before":1}`, `POST /v1/revert {"prefix":"k"}`, `POST /v1/revert {"prefix":"\u0000","before":1}`, `POST /v1/erase {}`,
		`POST /v1/commit {"ranges":[{"prefix":"k"}]}`, `POST /v1/commit {"ranges":[{"as_of":0}]}`, `POST /v1/commit {"ranges":[{"prefix":"\u0000","as_of":0}]}`,
		`POST /v1/commit {"ranges":[` + tooMany + `{"prefix":"a","as_of":0}]}`,
		`POST /v1/commit {"writes":[{"prefix":"","delete":true}]}`, `POST /v1/commit {"writes":[{"prefix":"k"}]}`, `POST /v1/commit {"writes":[{"prefix":"k","text":"x"}]}`,
		`POST /v1/commit {"writes":[{"prefix":"k","key":"k","delete":true}]}`, `POST /v1/commit {"writes":[{"prefix":"k","delete":true,"if_tid":1}]}`,
		`POST /v1/commit {"writes":[{"delete":true}]}`,
	} {
		send(n.Client, request).Want(400)
	}
	for _, request := range prefixWrites {
		send(n.Client, request, "If-Match", `"1"`).WantError(400, tidemark.ErrInvalidRequest, "If-Match")
	}
	equal(t, "last tid", lastTID(n), tid)
}
