package dav

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"maps"
	"mime"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html/charset"

	"github.com/tidemark-db/tidemark"
)

// ErrUnusual is for a multistatus that arrived whole, but that cached properties could not give back.
var ErrUnusual = tidemark.ErrBadOrigin.Errorf("the origin's listing is malformed, or does not describe the resource: a PROPFIND under /dav/ shows it")

// Described is what a multistatus says of one resource.
type Described struct {
	// ID is empty for an odd member: one that is no child, has no properties, or has a name that cannot be in a key.
	ID string `json:"-"`
	// Name is that of a child with properties.
	Name       string            `json:"name,omitempty"`
	Properties map[string]string `json:"properties"`
	// href is as the origin wrote it, made public.
	href string
	// repeats counts the other members that have the same href.
	repeats int
}

// Multistatus is a PROPFIND's reply, by href.
type Multistatus struct {
	hrefs   []string
	members map[string]*Described
	// Self is the resource that was asked for, or nil.
	Self *Described
	// Extended tells that the reply says more than cached properties could give back.
	Extended bool
}

// ReadMultistatus reads the reply to a PROPFIND of a target.
func (o *Origin) ReadMultistatus(data []byte, contentType string, asked Target) (*Multistatus, error) {
	root, err := parse(data, true)
	if _, params, _ := mime.ParseMediaType(contentType); err != nil {
		// The type may name an encoding that the document does not.
		if encoding, name := charset.Lookup(params["charset"]); encoding != nil && name != "utf-8" {
			decoded, _ := encoding.NewDecoder().Bytes(data)
			root, err = parse(decoded, true)
		}
	}
	if err != nil {
		if !bytes.HasSuffix(bytes.TrimSpace(data), []byte("multistatus>")) {
			return nil, tidemark.ErrBadOrigin.Errorf("the origin's reply about %q is truncated or malformed: %v", asked.ID, err)
		}
		root, err = parse(escapeIllegal(data), false)
	}
	if err != nil || root.name != davName("multistatus") {
		return nil, ErrUnusual
	}
	m := &Multistatus{members: map[string]*Described{}, Extended: len(root.elements()) > len(root.all("response"))}
	for _, response := range root.all("response") {
		m.Extended = m.Extended || saysMore(response)
		properties := o.describe(response, response.language(root.language("")))
		for _, href := range response.all("href") {
			m.place(o, href.content(), maps.Clone(properties), asked)
		}
	}
	return m, nil
}

// saysMore reports whether a response has remarks on its properties, or types whose prefixes would lose their meaning.
func saysMore(response *node) bool {
	propstats := response.all("propstat")
	if propstats == nil {
		return false
	}
	return len(response.elements()) > len(propstats)+len(response.all("href"))+len(response.all("status")) ||
		slices.ContainsFunc(propstats, func(n *node) bool { return len(n.elements()) > 2 }) ||
		response.contains(func(n *node) bool {
			return slices.ContainsFunc(n.attributes, func(a xml.Attr) bool { return a.Name.Space == "http://www.w3.org/2001/XMLSchema-instance" })
		})
}

// escapeIllegal percent-encodes what XML cannot hold, such as a file name that an origin copied from its disk.
func escapeIllegal(data []byte) []byte {
	legal := make([]byte, 0, len(data))
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		if isControl(data[0]) || r == utf8.RuneError && size == 1 || r == 0xFFFE || r == 0xFFFF {
			legal = append(legal, url.PathEscape(string(data[:size]))...)
		} else {
			legal = append(legal, data[:size]...)
		}
		data = data[size:]
	}
	return legal
}

// place adds what is said of an href.
func (m *Multistatus) place(o *Origin, href string, properties map[string]string, asked Target) {
	// Relative hrefs are relative to the collection.
	named, ok := o.Named(asked.WithSlash(), href)
	key := href
	if ok = ok && href != "" && named.Query == "" && named.escaped == ""; ok {
		key = hrefOf(named.ID, false)
	}
	if known := m.members[key]; known != nil {
		if !slices.ContainsFunc(slices.Collect(maps.Keys(properties)), known.tells) {
			maps.Copy(known.Properties, properties)
			return
		}
		// It is another resource, whose own name the origin could not write.
		key, ok = fmt.Sprintf("%s\x00%d", key, known.repeats), false
		known.repeats++
	}
	d, folder := &Described{Properties: properties, href: o.Public("", Href{href, true})}, Fold(asked.ID)
	switch {
	case ok && m.Self == nil && (Fold(named.ID) == folder || len(m.hrefs) == 0 && isOwnName(href, asked)):
		m.Self, d.ID = d, asked.ID
	case ok && named.ID != "/" && Fold(path.Dir(named.ID)) == folder && utf8.ValidString(named.ID):
		d.Name = path.Base(named.ID)
		if id := Child(asked.ID, d.Name); IsCacheable(id) {
			d.ID = id
		}
	}
	if d.ID != named.ID {
		d.Properties[ownHref] = d.href
	}
	m.hrefs, m.members[key] = append(m.hrefs, key), d
}

// isOwnName reports whether an href is a file's bare name, which is relative to the file's own folder.
func isOwnName(href string, asked Target) bool {
	name, err := url.PathUnescape(href)
	return err == nil && !asked.Slash && name == path.Base(asked.ID)
}

// describe returns what a response says, as cached properties.
func (o *Origin) describe(response *node, language string) map[string]string {
	properties := map[string]string{}
	if response.all("propstat") == nil {
		rest := &node{children: slices.DeleteFunc(response.elements(), func(n *node) bool { return n.name == davName("href") })}
		o.publish(response.name, rest)
		properties[verdict] = rest.inner()
	}
	for _, propstat := range response.all("propstat") {
		status, all := propstat.first("status").content(), propstat.first("prop").elements()
		found := codeOf(status) == "200"
		if !found && all == nil {
			properties[statusOf] = status
		}
		for _, property := range all {
			switch name := clark(property.name); {
			case strings.HasPrefix(name, internal):
			case !found:
				properties[statusOf+url.QueryEscape(name)] = status
			default:
				o.publish(davName("prop"), property)
				if inherited := propstat.first("prop").language(propstat.language(language)); inherited != "" && property.language("") == "" {
					property.attributes = append(slices.DeleteFunc(property.attributes, func(a xml.Attr) bool { return a.Name == langName }), xml.Attr{Name: langName, Value: inherited})
				}
				properties[name] = property.inner()
				if attributes := property.attributeText(); attributes != "" {
					properties[attributesOf+url.QueryEscape(name)] = attributes
				}
			}
		}
	}
	return properties
}

func codeOf(statusLine string) string { return append(strings.Fields(statusLine), "", "")[1] }

// publish makes the hrefs in an element public.
func (o *Origin) publish(parent xml.Name, n *node) {
	switch {
	case isClientsOwn(parent, n.name):
	case n.name == davName("href") && n.elements() == nil:
		n.children = []*node{{text: o.Public("", Href{Text: n.content()})}}
	default:
		for _, child := range n.children {
			o.publish(n.name, child)
		}
	}
}

// HasProperties is false if the origin gave only a status for the resource, or for each property.
func (d *Described) HasProperties() bool {
	for name := range d.Properties {
		if !strings.HasPrefix(name, internal) {
			return true
		}
	}
	return false
}

// Status returns the code that the origin gave a resource with no properties, or 0.
func (d *Described) Status() (code int) {
	for name, said := range d.Properties {
		if name == verdict {
			_, said, _ = strings.Cut(said, "<D:status>")
		}
		if name == verdict || strings.HasPrefix(name, statusOf) {
			_, _ = fmt.Sscan(strings.Split(codeOf(said), "<")[0], &code)
		}
	}
	return code
}

// tells reports whether the reply has a value or a status for a property.
func (d *Described) tells(name string) bool {
	return slices.ContainsFunc([]string{name, verdict, statusOf + url.QueryEscape(name)}, func(key string) bool { _, has := d.Properties[key]; return has })
}

// Lacking returns those of some names of which the reply does not tell for every member.
func (m *Multistatus) Lacking(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		for _, d := range m.members {
			if !d.tells(name) {
				return false
			}
		}
		return true
	})
}

// Add takes in the reply to a request for some names. A member that it lacks has gone since.
func (m *Multistatus) Add(named *Multistatus, names []string) error {
	if named.Self == nil || named.Extended {
		return ErrUnusual
	}
	m.hrefs = slices.DeleteFunc(m.hrefs, func(href string) bool { return named.members[href] == nil })
	for _, href := range m.hrefs {
		have, given := m.members[href].Properties, named.members[href].Properties
		var asked []string
		for _, name := range names {
			if m.members[href].tells(name) {
				continue
			}
			escaped := url.QueryEscape(name)
			value, found := given[name]
			switch status := given[statusOf+escaped]; {
			case found:
				if have[name] = value; given[attributesOf+escaped] != "" {
					have[attributesOf+escaped] = given[attributesOf+escaped]
				}
			case codeOf(status) != "404":
				have[statusOf+escaped] = status
			}
			asked = append(asked, name)
		}
		if asked != nil {
			have[askedFor] = strings.Join(asked, "\n")
		}
	}
	maps.DeleteFunc(m.members, func(href string, _ *Described) bool { return named.members[href] == nil })
	return nil
}

// Others returns the children, in order of name, and then the odd members.
func (m *Multistatus) Others() (children, odd []*Described) {
	seen := map[string]bool{}
	for _, href := range m.hrefs {
		switch d := m.members[href]; {
		case d == m.Self:
		case d.ID != "" && d.HasProperties() && !seen[d.ID]:
			seen[d.ID], children = true, append(children, d)
		default:
			d.Properties[ownHref] = d.href
			if !d.HasProperties() || seen[d.ID] {
				d.Name = ""
			}
			d.ID, odd = "", append(odd, d)
		}
	}
	slices.SortFunc(children, func(a, b *Described) int { return strings.Compare(a.Name, b.Name) })
	return children, odd
}
