package pg

import (
	"cmp"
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
		if len(bound) > maxLabel+1 || !utf8.ValidString(bound) {
			return tidemark.ErrInvalidKey.Errorf("the bound %.40q must be UTF-8, and at most one byte longer than a key may be", bound)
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

// plainBound returns a bound that divides keys as a given one does, and that PostgreSQL can hold. To start just after a key, people append a NUL.
func plainBound(bound string) string {
	if i := strings.IndexFunc(bound, func(r rune) bool { return r < ' ' }); i >= 0 {
		return after(bound[:i])
	}
	return bound
}

// after returns a text between a key and every later one, since no key holds a control character.
func after(key string) string { return key + "\x01" }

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
