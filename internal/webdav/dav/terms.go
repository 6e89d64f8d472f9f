package dav

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// unlimited is a time that nothing has bounded.
const unlimited = time.Duration(math.MaxInt32) * time.Second

var directive = regexp.MustCompile(`([\w-]+)\s*(?:=\s*(?:"([^"]*)"|([^\s,]*)))?`)

// directives holds a Cache-Control by lower-case name. Of two with one name, the first counts.
type directives map[string]string

func directivesOf(header http.Header) (d directives) {
	for _, line := range header["Cache-Control"] {
		for _, match := range directive.FindAllStringSubmatch(line, -1) {
			if name := strings.ToLower(match[1]); d == nil {
				d = directives{name: match[2] + match[3]}
			} else if !d.has(name) {
				d[name] = match[2] + match[3]
			}
		}
	}
	if d == nil && strings.EqualFold(header.Get("Pragma"), "no-cache") {
		return directives{"no-cache": ""}
	}
	return d
}

func (d directives) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { _, has := d[name]; return has })
}

// limit is unlimited for a directive that is absent, and zero for one that is malformed.
func (d directives) limit(name string) time.Duration {
	if !d.has(name) {
		return unlimited
	}
	return seconds(d[name])
}

func seconds(text string) time.Duration {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 31)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(n) * time.Second
}

// Terms are what a reply's header allows a shared cache, by RFC 9111.
type Terms struct {
	Storable bool
	// Explicit tells that the origin gave a lifetime.
	Explicit bool
	// Lifetime is how long the reply is fresh, and Stale how much longer it may be served in an outage.
	Lifetime, Stale time.Duration
	// Age is what it had on arrival.
	Age time.Duration
	// Vary names the request fields that selected it. It leaves out those that are
	// the same in every request whose reply is kept under one key.
	Vary []string
}

// TermsOf reads a reply's header.
func TermsOf(header http.Header) Terms {
	d := directivesOf(header)
	t := Terms{Storable: !d.has("no-store", "private"), Explicit: true, Stale: d.limit("stale-if-error"), Age: seconds(header.Get("Age"))}
	switch {
	case d.has("no-cache"):
	case d.has("s-maxage"):
		t.Lifetime = d.limit("s-maxage")
	case d.has("max-age"):
		t.Lifetime = d.limit("max-age")
	case header["Expires"] != nil:
		if expires, err := http.ParseTime(header.Get("Expires")); err == nil {
			t.Lifetime = min(max(expires.Sub(dateOf(header)), 0), unlimited)
		}
	default:
		t.Lifetime, t.Explicit = unlimited, false
	}
	if d.has("no-cache", "must-revalidate", "proxy-revalidate", "s-maxage") {
		t.Stale = 0
	}
	for _, name := range List(header, "Vary") {
		if name = http.CanonicalHeaderKey(name); name == "*" {
			t.Storable = false
		} else if name != "Accept-Encoding" && !slices.Contains(Credentials, name) {
			t.Vary = append(t.Vary, name)
		}
	}
	return t
}

func dateOf(header http.Header) time.Time {
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		return time.Now()
	}
	return date
}

// Variant is the same for two requests that would select the same reply. It is empty if they have no field that matters.
func (t Terms) Variant(request http.Header) string {
	var fields []byte
	for _, name := range t.Vary {
		if values := request[name]; values != nil {
			fields = fmt.Appendf(fields, "%s %q\n", name, strings.Join(values, ", "))
		}
	}
	if fields == nil {
		return ""
	}
	return fmt.Sprintf("%.16x", sha256.Sum256(fields))
}

// Wishes are what a request's header asks of a cache.
type Wishes struct {
	NoStore, OnlyIfCached bool
	maxAge, minFresh      time.Duration
}

// WishesOf reads a request's header.
func WishesOf(header http.Header) Wishes {
	d := directivesOf(header)
	w := Wishes{NoStore: d.has("no-store"), OnlyIfCached: d.has("only-if-cached"), maxAge: d.limit("max-age"), minFresh: seconds(d["min-fresh"])}
	if d.has("no-cache") {
		w.maxAge = 0
	}
	return w
}

// Accepts reports whether the caller takes a reply of an age and a lifetime as fresh.
func (w Wishes) Accepts(age, lifetime time.Duration) bool {
	return age < w.maxAge && age+w.minFresh < lifetime
}

// Particular reports whether the caller has a demand about age. Such a one is never given a stale reply.
func (w Wishes) Particular() bool { return w.maxAge != unlimited || w.minFresh > 0 }

// RetryAfter returns how long a reply asks to be left alone, or zero.
func RetryAfter(header http.Header) time.Duration {
	if at, err := http.ParseTime(header.Get("Retry-After")); err == nil {
		return max(at.Sub(dateOf(header)), 0)
	}
	return seconds(header.Get("Retry-After"))
}

// Unsettled reports whether a file could change again and keep its validators:
// they count in seconds, and it was modified in about the second of the reply.
func Unsettled(header http.Header) bool {
	modified, err := http.ParseTime(header.Get("Last-Modified"))
	if err != nil || dateOf(header).Sub(modified).Abs() >= 2*time.Second {
		return false
	}
	etag := header.Get("Etag")
	// nginx makes a strong etag of the second and the size.
	return etag == "" || strings.HasPrefix(etag, "W/") || strings.HasPrefix(etag, fmt.Sprintf(`"%x-`, modified.Unix()))
}
