package tidemark

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxKeyBytes = 1024

// Key names an object or a cached resource. Keys are compared byte for byte and
// never normalised: "a/b", "a//b" and "a/b/" are three keys.
type Key string

// Validate returns an [ErrInvalidKey] unless the key is 1 to 1024 bytes of
// UTF-8 with no control character and no "." or ".." segment. HTTP clients and
// proxies rewrite such segments, so they could not be addressed reliably.
func (k Key) Validate() error {
	s := string(k)
	switch {
	case s == "":
		return ErrInvalidKey.Errorf("the key is empty: give 1 to %d bytes", maxKeyBytes)
	case len(s) > maxKeyBytes:
		return ErrInvalidKey.Errorf("key %.40q... is %d bytes long: the limit is %d", s, len(s), maxKeyBytes)
	case !utf8.ValidString(s):
		return ErrInvalidKey.Errorf("key %q is not valid UTF-8", s)
	case strings.ContainsFunc(s, unicode.IsControl):
		return ErrInvalidKey.Errorf("key %q contains a control character", s)
	}
	for segment := range strings.SplitSeq(s, "/") {
		if segment == "." || segment == ".." {
			return ErrInvalidKey.Errorf("key %q has a %q segment, which URLs cannot carry", s, segment)
		}
	}
	return nil
}

// Space is one of the independent sets of keys that share the log.
type Space string

// The spaces: one for objects, and one for each resource cache.
const (
	Objects    Space = "objects"
	Bodies     Space = "bodies"
	Properties Space = "properties"
	Children   Space = "children"
)
