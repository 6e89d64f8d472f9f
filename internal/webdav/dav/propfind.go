package dav

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark/internal/resource"
)

// A resource's cached properties hold their content as XML. Beside them are these.
const (
	internal = "{INTERNAL}"
	// askedFor lists, a line each, the properties that were asked for by name because allprop omits them.
	askedFor = internal + "asked"
	// ownHref is the resource's href, where that does not follow from its id.
	ownHref = internal + "href"
	// verdict is what the origin said of a resource in place of properties.
	verdict = internal + "verdict"
	// attributesOf, followed by a property's escaped name, holds that element's attributes.
	attributesOf = internal + "attributes-of-"
	// statusOf, followed by the same, holds the status of a property that has no value. It is empty if the origin
	// left the property out, and absent for the usual 404 to a name. With no name it is that of an empty propstat.
	statusOf = internal + "status-of-"
)

const (
	statusOK       = "HTTP/1.1 200 OK"
	statusNotFound = "HTTP/1.1 404 Not Found"
)

// Query is a PROPFIND's body. The zero value is allprop.
type Query struct {
	// Names are the properties wanted: beside those of allprop, or with Only, alone.
	Names []string
	Only  bool
}

// ParseQuery reads a PROPFIND's body, and reports whether cached properties can answer it.
// They cannot tell all names, nor what an origin makes of a fault or of a property with arguments.
func ParseQuery(body []byte) (q Query, ok bool) {
	if len(body) == 0 {
		return q, true
	}
	if len(body) > maxQuery {
		return q, false
	}
	root, err := parse(body, true)
	if err != nil || root.name != davName("propfind") {
		return q, false
	}
	prop, allprop, include := len(root.all("prop")), len(root.all("allprop")), len(root.all("include"))
	for _, wanted := range slices.Concat(root.first("prop").elements(), root.first("include").elements()) {
		name := clark(wanted.name)
		if wanted.elements() != nil || wanted.content() != "" || len(wanted.attributes) > 0 || strings.HasPrefix(name, internal) || strings.Contains(name, "\n") || len(name) > 1024 {
			return q, false
		}
		q.Names = append(q.Names, name)
	}
	slices.Sort(q.Names)
	q.Names, q.Only = slices.Compact(q.Names), prop > 0
	return q, prop+allprop == 1 && include <= allprop && len(root.elements()) == 1+include && (!q.Only || q.Names != nil) && len(q.Names) <= maxNames
}

const maxQuery, maxNames = 32 << 10, 200

// Body is the inverse of ParseQuery, for allprop or for names alone.
func (q Query) Body() []byte {
	what := "<D:allprop/>"
	if q.Only {
		var names strings.Builder
		for _, name := range q.Names {
			names.WriteString(element(unclark(name), "", ""))
		}
		what = "<D:prop>" + names.String() + "</D:prop>"
	}
	return []byte(`<?xml version="1.0" encoding="utf-8"?><D:propfind xmlns:D="DAV:">` + what + `</D:propfind>`)
}

// Asked returns the names that were asked for because allprop omits them.
func Asked(p *resource.Properties) []string {
	if lines, _ := p.Get(askedFor); lines != "" {
		return strings.Split(lines, "\n")
	}
	return nil
}

// AnsweredBy reports whether cached properties tell, of each name, whether the resource has it.
func (q Query) AnsweredBy(p *resource.Properties) bool {
	lines, _ := p.Get(askedFor)
	return !slices.ContainsFunc(q.Names, func(name string) bool {
		return !has(p, name) && !hasLine(lines, name) && !has(p, verdict) && !has(p, statusOf+url.QueryEscape(name))
	})
}

func has(p *resource.Properties, name string) bool {
	_, found := p.Get(name)
	return found
}

func hasLine(lines, wanted string) bool {
	for line := range strings.SplitSeq(lines, "\n") {
		if line == wanted {
			return true
		}
	}
	return false
}

// IsCollection reports whether a resource has children.
func IsCollection(p *resource.Properties) bool {
	kind, _ := p.Get("{DAV:}resourcetype")
	return strings.Contains(kind, "<D:collection")
}

// IsLocked reports whether a resource had a lock when it was fetched.
func IsLocked(p *resource.Properties) bool {
	locks, _ := p.Get("{DAV:}lockdiscovery")
	return strings.Contains(locks, "<D:activelock")
}

// Fetched returns when the origin was asked for properties. Those that do not say are very old.
func Fetched(p *resource.Properties) time.Time {
	text, _ := p.Get(resource.CachedTime)
	fetched, _ := time.Parse(time.RFC3339Nano, text)
	return fetched
}

var lockTimeout = regexp.MustCompile(`<D:timeout>\s*Second-(\d+)`)

// Outdated reports whether time alone has changed the properties: a lock has run
// out, or a weak etag has settled. Apache gives a file one for its first second only,
// and a write that is conditional on it would always fail.
func Outdated(p *resource.Properties, now time.Time) bool {
	if etag, _ := p.Get(resource.ETag); strings.HasPrefix(etag, "W/") && now.Sub(Fetched(p)) > time.Second {
		text, _ := p.Get("{DAV:}getlastmodified")
		if modified, err := http.ParseTime(text); err == nil && modified.Sub(Fetched(p)).Abs() < 3*time.Second {
			return true
		}
	}
	locks, _ := p.Get("{DAV:}lockdiscovery")
	return locks != "" && strings.Contains(countDown(locks, now.Sub(Fetched(p))), "<D:timeout>Second-0<")
}

func countDown(locks string, age time.Duration) string {
	return lockTimeout.ReplaceAllStringFunc(locks, func(timeout string) string {
		seconds, _ := strconv.ParseInt(lockTimeout.FindStringSubmatch(timeout)[1], 10, 64)
		return fmt.Sprint("<D:timeout>Second-", max(seconds-int64(age.Seconds()), 0))
	})
}

// The text around the responses of a multistatus.
const (
	MultistatusStart = `<?xml version="1.0" encoding="utf-8"?>` + "\n" + `<D:multistatus xmlns:D="DAV:">` + "\n"
	MultistatusEnd   = "</D:multistatus>\n"
)

// Key tells queries apart.
func (q Query) Key() string { return fmt.Sprintf("%t %q", q.Only, q.Names) }

// Render returns the response element for one resource.
func (q Query) Render(prefix Prefix, id string, p *resource.Properties, now time.Time) string {
	href, respelled := p.Get(ownHref)
	if !respelled {
		href = hrefOf(id, IsCollection(p))
	}
	out := "<D:response><D:href>" + textEscaper.Replace(prefix.Before(href)) + "</D:href>"
	if said, only := p.Get(verdict); only {
		return out + prefix.beforeHrefs(said) + "</D:response>\n"
	}
	byStatus := q.byStatus(prefix, p, now)
	if len(byStatus) == 0 {
		status, _ := p.Get(statusOf)
		byStatus[cmp.Or(status, statusOK)] = nil
	}
	for _, status := range slices.Sorted(maps.Keys(byStatus)) {
		out += "<D:propstat><D:prop>" + string(byStatus[status]) + "</D:prop><D:status>" + textEscaper.Replace(status) + "</D:status></D:propstat>"
	}
	return out + "</D:response>\n"
}

// byStatus renders the properties that the query selects.
func (q Query) byStatus(prefix Prefix, p *resource.Properties, now time.Time) map[string][]byte {
	rendered := map[string][]byte{}
	asked, _ := p.Get(askedFor)
	for key, value := range p.All {
		name, status := key, statusOK
		if escaped, isStatus := strings.CutPrefix(key, statusOf); isStatus {
			name, _ = url.QueryUnescape(escaped)
			status, value = value, ""
		}
		if name == "" || status == "" || strings.HasPrefix(name, internal) || (q.Only || hasLine(asked, name)) && !slices.Contains(q.Names, name) {
			continue
		}
		if name == "{DAV:}lockdiscovery" && value != "" {
			value = countDown(value, now.Sub(Fetched(p)))
		}
		if !isClientsOwn(davName("prop"), unclark(name)) {
			value = prefix.beforeHrefs(value)
		}
		attributes, _ := p.Get(attributesOf + url.QueryEscape(name))
		rendered[status] = append(rendered[status], element(unclark(name), attributes, value)...)
	}
	for _, name := range q.Names {
		if !has(p, name) && !has(p, statusOf+url.QueryEscape(name)) {
			rendered[statusNotFound] = append(rendered[statusNotFound], element(unclark(name), "", "")...)
		}
	}
	return rendered
}

func hrefOf(id string, collection bool) string {
	if collection && id != "/" {
		id += "/"
	}
	return Mount + escapePath(id)
}

// beforeHrefs is Before for the hrefs in a cached value.
func (p Prefix) beforeHrefs(value string) string {
	if p == "" {
		return value
	}
	return strings.ReplaceAll(value, "<D:href>"+Mount+"/", "<D:href>"+textEscaper.Replace(p.Before(Mount+"/")))
}
