package client

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
)

// Range is the keys that begin with Prefix and lie, in byte order, at or after Start and before End. An empty End is none.
type Range struct{ Prefix, Start, End string }

func (r Range) has(key tidemark.Key) bool {
	k := string(key)
	return strings.HasPrefix(k, r.Prefix) && k >= r.Start && (r.End == "" || k < r.End)
}

func (r Range) query() url.Values {
	query := url.Values{"prefix": {r.Prefix}}
	setGiven(query, "start", r.Start)
	setGiven(query, "end", r.End)
	return query
}

// setGiven leaves out a parameter that has its zero value.
func setGiven[T interface{ ~string | ~int | ~int64 }](query url.Values, name string, value T) {
	if value != *new(T) {
		query.Set(name, fmt.Sprint(value))
	}
}

// through returns the part of the range that a listing has passed once it has yielded an entry.
func (r Range) through(e Listed, reverse bool) Range {
	switch key := string(e.Key); {
	case reverse:
		r.Start = max(r.Start, key)
	case e.Folder:
		r.End = earlierEnd(r.End, prefixEnd(key))
	default:
		// No key has a character below the space.
		r.End = earlierEnd(r.End, key+" ")
	}
	return r
}

func earlierEnd(a, b string) string { return min(cmp.Or(a, b), cmp.Or(b, a)) }

const longestKey = 1024

// prefixEnd returns an End for the keys that begin with a prefix. It has only what a key may have.
func prefixEnd(prefix string) string {
	for prefix != "" {
		last, size := utf8.DecodeLastRuneInString(prefix)
		prefix = prefix[:len(prefix)-size]
		for next := last + 1; next <= unicode.MaxRune; next++ {
			if utf8.ValidRune(next) && !unicode.IsControl(next) {
				if end := prefix + string(next); len(end) <= longestKey {
					return end
				}
				break
			}
		}
	}
	return ""
}

// mostRanges is how many a commit may have.
const mostRanges = 1000

// atMost returns up to n ranges that cover the given ones. If it must, it joins neighbours with what lies between them.
func atMost(n int, ranges []Range) []Range {
	first := func(r Range) string { return max(r.Prefix, r.Start) }
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Or(cmp.Compare(first(a), first(b)), compareRanges(a, b)) })
	if ranges = slices.Compact(ranges); len(ranges) <= n {
		return ranges
	}
	var joined []Range
	for group := range slices.Chunk(ranges, (len(ranges)+n-1)/n) {
		ends := make([]string, len(group))
		for i, r := range group {
			ends[i] = earlierEnd(r.End, prefixEnd(r.Prefix))
		}
		hull := Range{Start: first(group[0])}
		if !slices.Contains(ends, "") {
			hull.End = slices.Max(ends)
		}
		joined = append(joined, hull)
	}
	return joined
}

func compareRanges(a, b Range) int {
	return cmp.Or(cmp.Compare(a.Prefix, b.Prefix), cmp.Compare(a.Start, b.Start), cmp.Compare(a.End, b.End))
}
