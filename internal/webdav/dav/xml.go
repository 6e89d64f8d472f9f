// Package dav speaks WebDAV and HTTP to an origin: it sends requests, reads what the replies say
// and allow, rewrites references in both directions, and renders PROPFIND replies.
package dav

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/net/html/charset"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	xmlNamespace = "http://www.w3.org/XML/1998/namespace"
	maxDepth     = 200
)

// node is an element or, with no name, text.
type node struct {
	name       xml.Name
	attributes []xml.Attr
	children   []*node
	text       string
}

// parse reads a whole document. One that ends early is an error. Unless strict, a bare & is text.
func parse(data []byte, strict bool) (*node, error) {
	decoder := xml.NewDecoder(transform.NewReader(bytes.NewReader(data), unicode.BOMOverride(encoding.Nop.NewDecoder())))
	decoder.Strict = strict
	decoder.CharsetReader = func(label string, in io.Reader) (io.Reader, error) {
		// The byte-order mark has dealt with UTF-16.
		if strings.HasPrefix(strings.ToLower(label), "utf-16") {
			return in, nil
		}
		return charset.NewReaderLabel(label, in)
	}
	// A namespace is written again for each name in it, so a long one could make much of little.
	room := 8*len(data) + 64<<10
	for open := []*node{{}}; ; {
		token, err := decoder.Token()
		top := open[len(open)-1]
		if errors.Is(err, io.EOF) && len(top.children) == 1 {
			return top.children[0], nil
		} else if errors.Is(err, io.EOF) {
			return nil, errors.New("it does not have exactly one root element")
		} else if err != nil {
			return nil, err
		}
		switch token := token.(type) {
		case xml.StartElement:
			if len(open) > maxDepth || slices.ContainsFunc(token.Attr, func(a xml.Attr) bool { return a.Name.Space == "xmlns" && a.Value == "" }) {
				return nil, fmt.Errorf("element %.40q is nested too deeply, or binds a prefix to no namespace", token.Name.Local)
			}
			if strings.Contains(token.Name.Local, ":") || slices.ContainsFunc(token.Attr, func(a xml.Attr) bool { return strings.Contains(a.Name.Local, ":") }) {
				return nil, fmt.Errorf("a name in element %.40q has a stray colon", token.Name.Local)
			}
			element := &node{name: token.Name, attributes: slices.DeleteFunc(token.Attr, func(a xml.Attr) bool {
				return a.Name.Space == "xmlns" || a.Name == xml.Name{Local: "xmlns"}
			})}
			for _, a := range element.attributes {
				room -= len(a.Name.Space)
			}
			if room -= len(token.Name.Space); room < 0 {
				return nil, errors.New("its namespaces are too long for how often they are used")
			}
			top.children, open = append(top.children, element), append(open, element)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			if len(open) > 1 {
				top.children = append(top.children, &node{text: string(token)})
			}
		}
	}
}

// all returns the children that are a DAV: element of a name.
func (n *node) all(local string) (found []*node) {
	for _, child := range n.children {
		if child.name == davName(local) {
			found = append(found, child)
		}
	}
	return found
}

func (n *node) elements() (found []*node) {
	for _, child := range n.children {
		if child.name.Local != "" {
			found = append(found, child)
		}
	}
	return found
}

// first returns an empty node if there is none.
func (n *node) first(local string) *node { return append(n.all(local), new(node))[0] }

func (n *node) content() string {
	var text strings.Builder
	for _, child := range n.children {
		text.WriteString(child.text)
	}
	return strings.TrimSpace(text.String())
}

// contains reports whether the node, or any within it, passes a test.
func (n *node) contains(test func(*node) bool) bool {
	return test(n) || slices.ContainsFunc(n.children, func(child *node) bool { return child.contains(test) })
}

// language returns the node's xml:lang, or else the one that it inherits.
func (n *node) language(inherited string) string {
	for _, a := range n.attributes {
		if a.Name == langName {
			return a.Value
		}
	}
	return inherited
}

var langName = xml.Name{Space: xmlNamespace, Local: "lang"}

// clark writes a name as {namespace}name.
func clark(name xml.Name) string {
	if name.Space == "" {
		return name.Local
	}
	return "{" + name.Space + "}" + name.Local
}

func unclark(name string) xml.Name {
	if end := strings.LastIndexByte(name, '}'); end > 0 {
		return xml.Name{Space: name[1:end], Local: name[end+1:]}
	}
	return xml.Name{Local: name}
}

var (
	textEscaper      = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", "\r", "&#13;")
	attributeEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", `"`, "&quot;", "\r", "&#13;", "\n", "&#10;", "\t", "&#9;")
)

// EscapeText makes text a property's value.
func EscapeText(text string) string { return textEscaper.Replace(text) }

// element writes an element for a document that binds the prefix D and has no default namespace.
func element(name xml.Name, attributes, inner string) string {
	tag := name.Local
	if name.Space == "DAV:" {
		tag = "D:" + tag
	} else if name.Space != "" {
		tag, attributes = "N:"+tag, ` xmlns:N="`+attributeEscaper.Replace(name.Space)+`"`+attributes
	}
	if inner == "" {
		return "<" + tag + attributes + "/>"
	}
	return "<" + tag + attributes + ">" + inner + "</" + tag + ">"
}

func (n *node) attributeText() string {
	var text strings.Builder
	for i, a := range n.attributes {
		prefix := ""
		if a.Name.Space == xmlNamespace {
			prefix = "xml:"
		} else if a.Name.Space != "" {
			prefix = fmt.Sprintf("a%d:", i)
			fmt.Fprintf(&text, ` xmlns:a%d="%s"`, i, attributeEscaper.Replace(a.Name.Space))
		}
		fmt.Fprintf(&text, ` %s%s="%s"`, prefix, a.Name.Local, attributeEscaper.Replace(a.Value))
	}
	return text.String()
}

// inner returns the content as XML that depends on no declaration of the document it came from.
func (n *node) inner() string {
	var text strings.Builder
	for _, child := range n.children {
		if child.name.Local == "" {
			text.WriteString(textEscaper.Replace(child.text))
		} else {
			text.WriteString(element(child.name, child.attributeText(), child.inner()))
		}
	}
	return text.String()
}
