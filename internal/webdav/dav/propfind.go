package dav

import (
	"bytes"
	"errors"
	"fmt"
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
	// Missing marks a resource that the origin does not have.
	Missing = internal + "missing"
	// Asked lists, a line each, the properties that were asked for by name because allprop omits them.
	Asked = internal + "asked"
	// attributesOf, followed by a property's escaped name, holds that element's attributes.
	attributesOf = internal + "attributes-of-"
)

// Query is a PROPFIND's body. The zero value is allprop.
type Query struct {
	// Names are the properties wanted: beside those of allprop, or with Only, alone.
	Names           []string
	Only, NamesOnly bool
}

// ParseQuery reads a PROPFIND's body.
func ParseQuery(body []byte) (q Query, err error) {
	if len(bytes.TrimSpace(body)) == 0 {
		return q, nil
	}
	root, err := parse(body)
	if err != nil {
		return q, err
	}
	q.Only, q.NamesOnly = root.all("prop") != nil, root.all("propname") != nil
	if clark(root.name) != "{DAV:}propfind" || len(root.all("prop"))+len(root.all("propname"))+len(root.all("allprop")) != 1 {
		return q, errors.New("it must be a propfind with one of prop, propname and allprop")
	}
	for _, wanted := range slices.Concat(root.first("prop").children, root.first("include").children) {
		if wanted.name.Local != "" {
			q.Names = append(q.Names, clark(wanted.name))
		}
	}
	return q, nil
}

// Unknown returns the names of which cached properties do not tell whether the resource has them.
func (q Query) Unknown(p *resource.Properties) (names []string) {
	asked, _ := p.Get(Asked)
	for _, name := range q.Names {
		if _, has := p.Get(name); !has && !slices.Contains(strings.Split(asked, "\n"), name) {
			names = append(names, name)
		}
	}
	return names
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

// Age returns how long ago properties were fetched. Those that do not say are very old.
func Age(p *resource.Properties, now time.Time) time.Duration {
	text, _ := p.Get(resource.CachedTime)
	fetched, _ := time.Parse(time.RFC3339Nano, text)
	return now.Sub(fetched)
}

var lockTimeout = regexp.MustCompile(`<D:timeout>\s*Second-(\d+)`)

// Outdated reports whether time alone has changed the properties: a lock has run
// out, or a weak etag has settled. Apache gives a file one for its first second only,
// and a write that is conditional on it would always fail.
func Outdated(p *resource.Properties, now time.Time) bool {
	if etag, _ := p.Get(resource.ETag); strings.HasPrefix(etag, "W/") && Age(p, now) > time.Second {
		text, _ := p.Get("{DAV:}getlastmodified")
		if modified, err := http.ParseTime(text); err == nil && Age(p, modified).Abs() < 3*time.Second {
			return true
		}
	}
	locks, _ := p.Get("{DAV:}lockdiscovery")
	return locks != "" && strings.Contains(countDown(locks, Age(p, now)), "<D:timeout>Second-0<")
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
func (q Query) Key() string { return fmt.Sprintf("%t %t %q", q.Only, q.NamesOnly, q.Names) }

// Render returns the response element for one resource.
func (q Query) Render(id string, p *resource.Properties, now time.Time) string {
	var found, absent strings.Builder
	lines, _ := p.Get(Asked)
	asked := strings.Split(lines, "\n")
	for name, value := range p.All {
		byDefault := !q.Only && (q.NamesOnly || !slices.Contains(asked, name))
		if strings.HasPrefix(name, internal) || !byDefault && !slices.Contains(q.Names, name) {
			continue
		}
		attributes, _ := p.Get(attributesOf + url.QueryEscape(name))
		if q.NamesOnly {
			attributes, value = "", ""
		} else if name == "{DAV:}lockdiscovery" {
			value = countDown(value, Age(p, now))
		}
		found.WriteString(element(unclark(name), attributes, value))
	}
	for _, name := range q.Names {
		if _, has := p.Get(name); !has || strings.HasPrefix(name, internal) {
			absent.WriteString(element(unclark(name), "", ""))
		}
	}
	if IsCollection(p) && id != "/" {
		id += "/"
	}
	out := "<D:response><D:href>" + textEscaper.Replace(Mount+escapePath(id)) + "</D:href>"
	if found.Len() > 0 || absent.Len() == 0 {
		out += "<D:propstat><D:prop>" + found.String() + "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat>"
	}
	if absent.Len() > 0 {
		out += "<D:propstat><D:prop>" + absent.String() + "</D:prop><D:status>HTTP/1.1 404 Not Found</D:status></D:propstat>"
	}
	return out + "</D:response>\n"
}

// readMultistatus adds the properties in a PROPFIND's reply to those found so far, by id.
func (o *Origin) readMultistatus(data []byte, asked *url.URL, found map[string]map[string]string) error {
	root, err := parse(data)
	if err != nil {
		return err
	}
	if clark(root.name) != "{DAV:}multistatus" {
		return errors.New("it is not a multistatus")
	}
	for _, response := range root.all("response") {
		href := response.first("href").content()
		target, err := asked.Parse(href)
		if err != nil || href == "" {
			return fmt.Errorf("href %.100q is not a URL", href)
		}
		id, ok := o.idOf(target)
		if !ok || response.all("propstat") == nil {
			return fmt.Errorf("it has no properties for href %.100q under the origin's URL", href)
		}
		if found[id] == nil {
			found[id] = map[string]string{}
		}
		for _, propstat := range response.all("propstat") {
			if !strings.Contains(propstat.first("status").content(), " 200") {
				continue
			}
			for _, property := range propstat.first("prop").children {
				name := clark(property.name)
				if name == "" || strings.HasPrefix(name, internal) {
					continue
				}
				if found[id][name] = property.inner(); property.name.Space == "DAV:" {
					found[id][name] = string(o.RewriteHrefs([]byte(found[id][name])))
				}
				if attributes := property.attributeText(); attributes != "" {
					found[id][attributesOf+url.QueryEscape(name)] = attributes
				}
			}
		}
	}
	return nil
}
