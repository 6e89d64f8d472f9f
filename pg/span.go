package pg

import (
	"cmp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
)

// Span is the objects that begin with Prefix and lie from Start up to, but not including, End, in byte order. An empty End is no bound.
type Span struct{ Prefix, Start, End string }

// bounds are a span as the keys from low up to high. Both begin with its prefix, or high is just past it.
type bounds struct{ low, high string }

func (s Span) validate() error {
	for _, bound := range [...]string{s.Start, s.End} {
		if len(bound) > maxLabel+2*utf8.UTFMax || !utf8.ValidString(bound) {
			return tidemark.ErrInvalidKey.Errorf("the bound %.40q must be UTF-8, and no longer than a key may be", bound)
		}
	}
	return ValidatePrefix(s.Prefix)
}

func (s Span) bounds() bounds {
	b := bounds{max(s.Prefix, plainBound(s.Start)), past(s.Prefix)}
	if b.high = min(b.high, cmp.Or(plainBound(s.End), b.high)); b.low >= b.high {
		return bounds{s.Prefix, s.Prefix}
	}
	return b
}

func (b bounds) contains(key tidemark.Key) bool { return b.low <= string(key) && string(key) < b.high }

func (b bounds) overlaps(other bounds) bool { return b.low < other.high && other.low < b.high }

// merge returns the fewest bounds, in order, that hold the same keys as some.
func merge(all []bounds) (merged []bounds) {
	for _, b := range slices.SortedFunc(slices.Values(all), func(a, b bounds) int { return strings.Compare(a.low, b.low) }) {
		if last := len(merged) - 1; last >= 0 && b.low <= merged[last].high {
			merged[last].high = max(merged[last].high, b.high)
		} else {
			merged = append(merged, b)
		}
	}
	return merged
}

// anyContains is contains for bounds that have been merged.
func anyContains(merged []bounds, key tidemark.Key) bool {
	i, exact := slices.BinarySearchFunc(merged, string(key), func(b bounds, key string) int { return strings.Compare(b.low, key) })
	if !exact {
		i--
	}
	return i >= 0 && merged[i].contains(key)
}

// plainBound returns a bound that divides keys as a given one does, and that PostgreSQL can hold. To start just after a key, people append a NUL.
func plainBound(bound string) string {
	if i := strings.IndexFunc(bound, func(r rune) bool { return r < ' ' }); i >= 0 {
		return after(bound[:i])
	}
	return bound
}

// after returns a text between a key and every later one, since no key holds a control character. This one
// sorts after the newline that ends a bound in a vote's lock.
func after(key string) string { return key + "\x1f" }

// past returns a text between the keys that begin with a prefix and every later one.
func past(prefix string) string {
	last, size := utf8.DecodeLastRuneInString(prefix)
	if size == 0 || last == unicode.MaxRune {
		return prefix + strings.Repeat(string(unicode.MaxRune), max(maxLabel-len(prefix), 0)/utf8.UTFMax+1)
	}
	if last++; !utf8.ValidRune(last) {
		last = 0xE000
	}
	return prefix[:len(prefix)-size] + string(last)
}
