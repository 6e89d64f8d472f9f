package client

import (
	"cmp"
	"fmt"
	"math"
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

// mostRanges is how many a commit may have, its deletes of prefixes included.
const mostRanges = 1000

func (r Range) first() string { return max(r.Prefix, r.Start) }

// beyond is above every key, since it is not UTF-8.
const beyond = "\xff"

func (r Range) end() string { return cmp.Or(earlierEnd(r.End, prefixEnd(r.Prefix)), beyond) }

// gap is the keys from the end of all earlier ranges to the first of the one at a place.
type gap struct {
	place    int
	from, to string
}

// closeness is the length of what a gap's bounds have in common, and greatest if it has no keys.
func (g gap) closeness() (n int) {
	if g.from >= g.to {
		return math.MaxInt
	}
	for n < min(len(g.from), len(g.to)) && g.from[n] == g.to[n] {
		n++
	}
	return n
}

func (g gap) holdsAny(sorted []string) bool {
	at, _ := slices.BinarySearch(sorted, g.from)
	return at < len(sorted) && sorted[at] < g.to
}

// join returns ranges that cover the given ones. While they are more than n, it joins the closest
// neighbours with what lies between them, but never across a key to avoid: so more than n may remain.
func join(ranges []Range, n int, avoid []string) []Range {
	ranges = slices.SortedFunc(slices.Values(ranges), func(a, b Range) int { return cmp.Or(cmp.Compare(a.first(), b.first()), compareRanges(a, b)) })
	if ranges = slices.Compact(ranges); len(ranges) <= n {
		return ranges
	}
	avoid = slices.Sorted(slices.Values(avoid))
	var gaps []gap
	reach := ""
	for i, r := range ranges {
		if g := (gap{i, reach, r.first()}); i > 0 && !g.holdsAny(avoid) {
			gaps = append(gaps, g)
		}
		reach = max(reach, r.end())
	}
	slices.SortStableFunc(gaps, func(a, b gap) int { return cmp.Compare(b.closeness(), a.closeness()) })
	bridged := make([]bool, len(ranges))
	for _, g := range gaps[:min(len(gaps), len(ranges)-n)] {
		bridged[g.place] = true
	}
	var joined []Range
	for i, r := range ranges {
		if bridged[i] {
			last := joined[len(joined)-1]
			joined, r = joined[:len(joined)-1], Range{Start: last.first(), End: max(last.end(), r.end())}
			if r.End == beyond {
				r.End = ""
			}
		}
		joined = append(joined, r)
	}
	return joined
}

func compareRanges(a, b Range) int {
	return cmp.Or(cmp.Compare(a.Prefix, b.Prefix), cmp.Compare(a.Start, b.Start), cmp.Compare(a.End, b.End))
}
