package httpapi

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/objects"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// The getters here note the first fault in exchange.invalid, for the handler to
// check once it has read all it needs.

const (
	maxLimit    = 10000
	maxPrefixes = 256
)

var publicSpaces = []tidemark.Space{tidemark.Objects, tidemark.Bodies, tidemark.Properties, tidemark.Children}

// parseQuery refuses parameters that the route does not take, since ignoring a
// mistyped condition would give a wrong answer.
func (x *exchange) parseQuery(repeatable map[string]bool) (err error) {
	if x.request.URL.RawQuery == "" {
		return nil
	}
	if x.query, err = url.ParseQuery(x.request.URL.RawQuery); err != nil {
		return tidemark.ErrInvalidRequest.Errorf("the query string is malformed (%v): percent-encode %% and ; in values", err)
	}
	for name, values := range x.query {
		switch many, known := repeatable[name]; {
		case strings.HasPrefix(name, "_"):
		case !known && len(repeatable) == 0:
			return tidemark.ErrInvalidRequest.Errorf("unknown query parameter %.60q: this route takes none", name)
		case !known:
			return tidemark.ErrInvalidRequest.Errorf("unknown query parameter %.60q: this route takes %s",
				name, strings.Join(slices.Sorted(maps.Keys(repeatable)), ", "))
		case len(values) > 1 && !many:
			return tidemark.ErrInvalidRequest.Errorf("query parameter %q is given %d times: give it once", name, len(values))
		}
	}
	return nil
}

// note records a fault in the part of the request that where names.
func (x *exchange) note(where string, err error) {
	if err != nil && x.invalid == nil {
		x.invalid = locate(where, err)
	}
}

// locate says which part of a request an error is about.
func locate(where string, err error) error {
	if known, ok := errors.AsType[*tidemark.Error](err); ok {
		return known.Code.Errorf("%s: %s", where, known.Detail)
	}
	return tidemark.ErrInvalidRequest.Errorf("%s: %v", where, err)
}

// key returns the key that the path ends with.
func (x *exchange) key() tidemark.Key {
	key := x.request.PathValue("*")
	if named := x.request.Header[wire.HeaderKey]; named != nil {
		key = x.restoreKey(key, named)
	}
	if x.invalid == nil {
		x.invalid = x.grant.Allow(tidemark.Key(key))
	}
	return tidemark.Key(key)
}

// entryID is key for a route of the resource caches.
func (x *exchange) entryID() tidemark.Key {
	id := x.key()
	if x.invalid == nil {
		x.invalid = x.allowEntry(id)
	}
	return id
}

// seesReserved reports whether the caller may know of the gateway's own entries, which hold
// its users' files. With no access control, nobody has shown that they may.
func (x *exchange) seesReserved() bool {
	return x.grant != unenforced && x.grant.Require(auth.Admin) == nil
}

func (x *exchange) allowEntry(id tidemark.Key) error {
	if resource.IsReserved(id) && !x.seesReserved() {
		return tidemark.ErrForbidden.Errorf("ids that begin with U+10FFFF are the WebDAV gateway's own, and need an admin's credentials")
	}
	return nil
}

// restoreKey undoes a proxy's merging of slashes. The header may change nothing
// else, or it would get around the proxy's rules about paths.
func (x *exchange) restoreKey(inPath string, named []string) string {
	segments := func(key string) []string { return strings.FieldsFunc(key, func(c rune) bool { return c == '/' }) }
	key, err := url.PathUnescape(named[0])
	switch {
	case err != nil || len(named) > 1:
		x.note(wire.HeaderKey, errors.New("give one key, percent-encoded"))
	case !slices.Equal(segments(key), segments(inPath)):
		x.note(wire.HeaderKey, fmt.Errorf("it names %.200q, but the path arrived as %.200q: a proxy may have rewritten it", key, inPath))
	default:
		x.Header()[wire.HeaderKey] = named
	}
	return key
}

func (x *exchange) parseTID(where, text string) tidemark.TID {
	tid, err := tidemark.ParseTID(text)
	x.note(where, err)
	return tid
}

// tid returns zero for a parameter that is absent.
func (x *exchange) tid(name string) tidemark.TID {
	if !x.query.Has(name) {
		return 0
	}
	return x.parseTID(name, x.query.Get(name))
}

func (x *exchange) before() tidemark.TID {
	if !x.query.Has("before") {
		return pg.Latest
	}
	tid, err := tidemark.ParseBefore(x.query.Get("before"))
	x.note("before", err)
	return tid
}

// logSince returns a bound that, unlike a cursor, need not be in the log, and so may have been worked out from a time.
func (x *exchange) logSince() tidemark.TID {
	since := x.tid("since")
	_, err := tidemark.ParseBefore(since.String())
	x.note("since", err)
	return since
}

// choice reports whether a parameter is the other of its two values than the default.
func (x *exchange) choice(name, usual, other string) bool {
	value := strings.ToLower(strings.TrimSpace(x.query.Get(name)))
	if x.query.Has(name) && value != usual && value != other {
		x.note(name, tidemark.ErrInvalidRequest.Errorf("%.40q is neither %s nor %s", value, usual, other))
	}
	return value == other
}

func (x *exchange) freshness() invalidations.Freshness {
	return invalidations.Freshness{Relaxed: x.choice("consistency", "linearizable", "relaxed"), MinTID: x.tid("min_tid"), KnownTID: x.tid("known_tid")}
}

func (x *exchange) limit(usual int) int {
	if !x.query.Has("limit") {
		return usual
	}
	limit, err := strconv.Atoi(strings.TrimSpace(x.query.Get("limit")))
	if err != nil || limit < 1 || limit > maxLimit {
		x.note("limit", tidemark.ErrInvalidRequest.Errorf("%.40q is not a number from 1 to %d", x.query.Get("limit"), maxLimit))
	}
	return limit
}

func (x *exchange) paging(usualLimit int) objects.Paging {
	return objects.Paging{Limit: x.limit(usualLimit), Cursor: strings.TrimSpace(x.query.Get("cursor"))}
}

// prefix narrows a prefix to what the caller may see.
func (x *exchange) prefix(given string) string {
	x.note("prefix", pg.ValidatePrefix(given))
	narrowed, err := x.grant.Narrow(given)
	x.note("prefix", err)
	return narrowed
}

func (x *exchange) space(given string) tidemark.Space {
	space := tidemark.Space(strings.TrimSpace(given))
	if !slices.Contains(publicSpaces, space) {
		x.note("space", tidemark.ErrInvalidRequest.Errorf("%.40q is not one of %v", given, publicSpaces))
	}
	return space
}

func (x *exchange) filter() invalidations.Filter {
	prefixes, keys, spaces := x.query["prefix"], x.query["key"], x.query["space"]
	for _, name := range [...]string{"prefix", "key"} {
		if times := len(x.query[name]); times > maxPrefixes {
			x.note(name, tidemark.ErrInvalidRequest.Errorf("given %d times: the limit is %d", times, maxPrefixes))
		}
	}
	if prefixes == nil && keys == nil {
		prefixes = []string{""}
	}
	if spaces == nil {
		spaces = []string{string(tidemark.Objects)}
	}
	filter := invalidations.Filter{Reserved: x.seesReserved()}
	for _, prefix := range prefixes {
		filter.Prefixes = append(filter.Prefixes, x.prefix(prefix))
	}
	for _, key := range keys {
		x.note("key", x.grant.Allow(tidemark.Key(key)))
		filter.Keys = append(filter.Keys, tidemark.Key(key))
	}
	for _, name := range spaces {
		if space := x.space(name); !slices.Contains(filter.Spaces, space) {
			filter.Spaces = append(filter.Spaces, space)
		}
	}
	return filter
}

// allowKeys checks how many keys a request names.
func (x *exchange) allowKeys(n int) error {
	if n > x.api.limits.MaxKeys {
		return x.tooManyKeys()
	}
	return nil
}

func (x *exchange) tooManyKeys() error {
	return tidemark.ErrInvalidRequest.Errorf("the request names more than %d keys (--max-keys): split it", x.api.limits.MaxKeys)
}
