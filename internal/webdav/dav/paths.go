package dav

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/tidemark-db/tidemark"
)

// Mount is where a node serves the origin.
const Mount = "/dav"

// MaxID leaves room in a key for what is put around an id.
const MaxID = 900

// Target is a place at the origin.
type Target struct {
	// ID is the decoded path below the origin's URL, with a slash first, and none last or doubled.
	ID string
	// Slash tells that the path was given with a final slash.
	Slash bool
	// Query is as it was sent, with its question mark.
	Query string
	// escaped is set if a name holds a slash, which the ID cannot show.
	escaped string
}

// TargetOf reads a decoded path below the origin's URL. Dot segments are refused,
// since they could lead out of the origin's folder or a token's prefix.
func TargetOf(decoded string) (Target, error) {
	segments := strings.FieldsFunc(decoded, func(r rune) bool { return r == '/' || r == '\\' })
	if slices.ContainsFunc(segments, func(s string) bool { s, _, _ = strings.Cut(s, ";"); return s == "." || s == ".." }) {
		return Target{}, tidemark.ErrInvalidKey.Errorf("path %.100q has a . or .. segment", decoded)
	}
	id := "/" + strings.Join(splitPath(decoded), "/")
	return Target{ID: id, Slash: strings.HasSuffix(decoded, "/") && id != "/"}, nil
}

func splitPath(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// Locate reads a URL of the node, as a caller knows it. The scheme and host are ignored, since a proxy changes them.
func Locate(prefix Prefix, u *url.URL) (Target, error) {
	mount := string(prefix) + Mount
	if !strings.HasPrefix(u.Path+"/", mount+"/") {
		// The proxy may have taken its prefix off.
		mount = Mount
	}
	if !strings.HasPrefix(u.Path+"/", mount+"/") {
		return Target{}, tidemark.ErrInvalidRequest.Errorf("%.100q is not a URL under %.100s/; a proxy that serves the node under a path must name it in X-Forwarded-Prefix",
			u.Redacted(), string(prefix)+Mount)
	}
	t, err := TargetOf(u.Path[len(mount):])
	if u.RawQuery != "" || u.ForceQuery {
		t.Query = "?" + u.RawQuery
	}
	if rest, ok := cutSegments(u.RawPath, mount); ok && hasEscapedSlash(rest) {
		t.Slash = strings.HasSuffix(rest, "/")
		for _, segment := range splitPath(rest) {
			name, _ := url.PathUnescape(segment)
			t.escaped += "/" + strings.ReplaceAll(escapePath(name), "/", "%2F")
		}
	}
	return t, err
}

func hasEscapedSlash(raw string) bool { return strings.Contains(strings.ToUpper(raw), "%2F") }

// cutSegments takes a decoded folder, in any spelling, off the front of a path that is still escaped.
func cutSegments(raw, folder string) (rest string, ok bool) {
	for _, want := range splitPath(folder) {
		segment, _, _ := strings.Cut(strings.TrimPrefix(raw, "/"), "/")
		if name, err := url.PathUnescape(segment); err != nil || !strings.HasPrefix(raw, "/") || name != want && Fold(name) != Fold(want) {
			return "", false
		}
		raw = raw[1+len(segment):]
	}
	return raw, true
}

// WithSlash returns the target as a collection is written.
func (t Target) WithSlash() Target {
	t.Slash = t.ID != "/"
	return t
}

// Cacheable reports whether the ID alone names the target, and can be a key.
func (t Target) Cacheable() bool { return t.Query == "" && t.escaped == "" && IsCacheable(t.ID) }

// IsCacheable reports whether an id, however it is spelled, can be a key.
func IsCacheable(id string) bool {
	return len(id) <= MaxID && tidemark.Key(id).Validate() == nil && len(Fold(id)) <= MaxID
}

// Fold gives one spelling to all those that an origin may take for the same:
// it is blind to case and to Unicode normalization. It keeps prefixes prefixes.
func Fold(id string) string {
	if !strings.ContainsFunc(id, func(r rune) bool { return r >= 0x80 }) {
		return strings.ToLower(id)
	}
	// Windows compares in upper case, which joins some letters that folding keeps apart.
	return norm.NFD.String(cases.Fold().String(strings.ToUpper(norm.NFD.String(id))))
}

// Child returns the id of a name in a collection.
func Child(id, name string) string { return strings.TrimSuffix(id, "/") + "/" + name }

// pathEscaper escapes what some servers take for more than a name.
var pathEscaper = strings.NewReplacer("+", "%2B", ";", "%3B")

func escapePath(decoded string) string {
	return pathEscaper.Replace((&url.URL{Path: decoded}).EscapedPath())
}

func (o *Origin) url(t Target) *url.URL {
	u := *o.base
	if u.RawPath = u.EscapedPath() + cmp.Or(t.escaped, escapePath(t.ID)); t.Slash {
		u.RawPath += "/"
	}
	u.Path, _ = url.PathUnescape(u.RawPath)
	u.RawQuery, u.ForceQuery = strings.TrimPrefix(t.Query, "?"), t.Query == "?"
	return &u
}

var authority = regexp.MustCompile(`^(?i:https?:)?//([^/?#]*)`)

// public turns a URL or absolute path of the origin into a path of the node, with the rest as the origin
// wrote it. With anyHost it goes by the path alone: an origin behind a proxy may know itself by another name.
func (o *Origin) public(reference string, anyHost bool) (string, bool) {
	if host := authority.FindStringSubmatch(reference); host != nil {
		if !anyHost && !strings.EqualFold(withoutUsualPort(host[1]), withoutUsualPort(o.base.Host)) {
			return "", false
		}
		reference = "/" + strings.TrimPrefix(reference[len(host[0]):], "/")
	}
	end := strings.IndexAny(reference+"?", "?#")
	rest, ok := cutSegments(reference[:end], o.base.Path)
	return Mount + cmp.Or(rest, "/") + reference[end:], ok && strings.HasPrefix(reference, "/")
}

func withoutUsualPort(host string) string {
	return strings.TrimSuffix(strings.TrimSuffix(host, ":80"), ":443")
}

// Public is for the references in a reply's XML. It leaves alone those that are not the origin's.
func (o *Origin) Public(prefix Prefix, href Href) string {
	if inside, ok := o.public(href.Text, href.Subject); ok {
		return prefix.Before(inside)
	}
	return href.Text
}

// Named returns the id of the resource that a reference in a reply names, if it is under the origin's URL.
func (o *Origin) Named(asked Target, reference string) (Target, bool) {
	u, err := o.url(asked).Parse(reference)
	if err != nil {
		return Target{}, false
	}
	inside, ok := o.public(cmp.Or(u.RawPath, u.EscapedPath()), true)
	if !ok {
		return Target{}, false
	}
	u.RawPath = inside
	u.Path, _ = url.PathUnescape(inside)
	t, err := Locate("", u)
	return t, err == nil && u.Fragment == ""
}

// Prefix is the decoded path under which a proxy serves the node, with no slash last.
type Prefix string

// Before puts the prefix before a path under Mount, and leaves other references alone.
func (p Prefix) Before(reference string) string {
	if p == "" || !strings.HasPrefix(reference+"/", Mount+"/") {
		return reference
	}
	return escapePath(string(p)) + reference
}

// Private turns a URL of the node into the origin's.
func (o *Origin) Private(prefix Prefix, reference string) (id string, address *url.URL, err error) {
	u, err := url.Parse(strings.TrimSpace(reference))
	if err != nil {
		return "", nil, tidemark.ErrInvalidRequest.Errorf("%.100q is not a URL", reference)
	}
	t, err := Locate(prefix, u)
	return t.ID, o.url(t), err
}

// PrivateHref is Private for an href, which keeps its form and spelling. It leaves alone one that is not to the node, by any of its hosts.
func (o *Origin) PrivateHref(prefix Prefix, href string, hosts ...string) (id, private string, ours bool) {
	rest, start := href, ""
	if host := authority.FindStringSubmatch(href); host != nil {
		if host[1] == "" || !slices.ContainsFunc(hosts, func(own string) bool { return strings.EqualFold(own, host[1]) }) {
			return "", href, false
		}
		rest, start = href[len(host[0]):], o.base.Scheme+"://"+o.base.Host
	}
	id, _, err := o.Private(prefix, href)
	for _, mount := range [...]string{string(prefix) + Mount, Mount} {
		if below, ok := cutSegments(rest, mount); ok && err == nil && !strings.HasPrefix(below, "//") && !strings.Contains(below, "#") {
			return id, start + o.base.EscapedPath() + cmp.Or(below, "/"), true
		}
	}
	return "", href, false
}

// ifToken matches a condition list, whose brackets hold no resource, or a resource's tag.
var ifToken = regexp.MustCompile(`\((?:<[^>]*>|"[^"]*"|[^)])*\)|<[^>]*>`)

// RewriteIf makes the resources that an If header names private, and returns their ids.
func (o *Origin) RewriteIf(prefix Prefix, header string) (rewritten string, ids []string, failure error) {
	rewritten = ifToken.ReplaceAllStringFunc(header, func(token string) string {
		if token[0] == '(' {
			return token
		}
		id, address, err := o.Private(prefix, token[1:len(token)-1])
		if ids = append(ids, id); err != nil {
			failure = err
			return token
		}
		return "<" + address.String() + ">"
	})
	return rewritten, ids, failure
}
