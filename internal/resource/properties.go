package resource

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"sync/atomic"
	"unique"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
)

// Property names with a meaning of their own.
const (
	ETag       = "{DAV:}getetag"
	CachedTime = "{INTERNAL}cached-time"
)

// Properties are a resource's properties. They are never modified.
type Properties struct {
	// sorted is in order of name. Names are interned in the runtime's weak table,
	// which forgets one as soon as no entry uses it, and so cannot outgrow the cache.
	sorted     []property
	attributes json.RawMessage
	// rendered remembers the last form that Rendered made.
	rendered atomic.Pointer[[2]string]
}

// Rendered returns what render makes of the properties, calling it only if the key is not the last one given.
func (p *Properties) Rendered(key string, render func() string) string {
	last := p.rendered.Load()
	if last == nil || last[0] != key {
		last = &[2]string{key, render()}
		p.rendered.Store(last)
	}
	return last[1]
}

// Trusted returns properties whose names came from an XML parser.
func Trusted(values map[string]string) *Properties { return intern(PropertiesBody{Properties: values}) }

type property struct {
	name  unique.Handle[string]
	value string
}

// PropertiesBody is Properties as JSON, in requests and in the database.
type PropertiesBody struct {
	Properties map[string]string `json:"properties"`
	Attributes json.RawMessage   `json:"attributes,omitempty"`
}

var propertyName = regexp.MustCompile(`^(?:\{([^{}\pC]*)\})?([^{}\pC\pZ]+)$`)

// PropertyName checks a name and returns its one spelling: "{}name" is "name".
func PropertyName(name string) (string, error) {
	parts := propertyName.FindStringSubmatch(name)
	if parts == nil || len(name) > 1024 {
		return "", tidemark.ErrInvalidRequest.Errorf("property name %.100q is malformed: write {namespace}name or a bare name, in at most 1024 bytes", name)
	}
	if parts[1] == "" {
		return parts[2], nil
	}
	return name, nil
}

// NewProperties checks what a user sent.
func NewProperties(body PropertiesBody) (*Properties, error) {
	attributes, err := canonicalAttributes(body.Attributes)
	if err != nil {
		return nil, err
	}
	return (&Properties{attributes: attributes}).Patch(body.Properties, nil)
}

// Patch returns the properties with some removed and then some set.
func (p *Properties) Patch(set map[string]string, remove []string) (*Properties, error) {
	values := maps.Collect(p.All)
	for _, given := range remove {
		name, err := PropertyName(given)
		if err != nil {
			return nil, err
		}
		delete(values, name)
	}
	for given, value := range set {
		name, err := PropertyName(given)
		if err != nil {
			return nil, err
		}
		if _, twice := set[name]; twice && name != given {
			return nil, tidemark.ErrInvalidRequest.Errorf("%q and %q name the same property", given, name)
		}
		values[name] = value
	}
	return intern(PropertiesBody{values, p.attributes}), nil
}

func intern(body PropertiesBody) *Properties {
	p := &Properties{sorted: make([]property, 0, len(body.Properties)), attributes: body.Attributes}
	for _, name := range slices.Sorted(maps.Keys(body.Properties)) {
		p.sorted = append(p.sorted, property{unique.Make(name), body.Properties[name]})
	}
	return p
}

// DecodeProperties reads what Encode wrote, and returns about how much memory the result takes.
func DecodeProperties(data []byte) (*Properties, int, error) {
	var body PropertiesBody
	if err := json.Unmarshal(data, &body); err != nil {
		return nil, 0, err
	}
	// Names count in full, since they may all be different, and so does a rendered form.
	return intern(body), 2*len(data) + 24*len(body.Properties), nil
}

// Encode returns a PropertiesBody.
func (p *Properties) Encode() []byte { return append(p.AppendFields([]byte{'{'}), '}') }

// AppendFields appends the members of a PropertiesBody.
func (p *Properties) AppendFields(out []byte) []byte {
	out = append(out, `"properties":{`...)
	for i, property := range p.sorted {
		if i > 0 {
			out = append(out, ',')
		}
		out = appendString(append(appendString(out, property.name.Value()), ':'), property.value)
	}
	return appendAttributes(append(out, '}'), p.attributes)
}

// All yields names and values, in order of name.
func (p *Properties) All(yield func(name, value string) bool) {
	for _, property := range p.sorted {
		if !yield(property.name.Value(), property.value) {
			return
		}
	}
}

// Get returns one property.
func (p *Properties) Get(name string) (string, bool) {
	i, found := slices.BinarySearchFunc(p.sorted, name, func(p property, name string) int { return cmp.Compare(p.name.Value(), name) })
	if !found {
		return "", false
	}
	return p.sorted[i].value, true
}

// Compare tells how alike two sets of properties are.
func (p *Properties) Compare(other *Properties) Likeness {
	timeless := func(p *Properties) []property {
		return slices.DeleteFunc(slices.Clone(p.sorted), func(p property) bool { return p.name.Value() == CachedTime })
	}
	return Likeness{
		Equal:      slices.Equal(p.sorted, other.sorted) && bytes.Equal(p.attributes, other.attributes),
		Agree:      slices.Equal(timeless(p), timeless(other)),
		Attributes: p.attributes != nil || other.attributes != nil,
	}
}

// canonicalAttributes gives equal attributes equal bytes, and nil for none.
func canonicalAttributes(given json.RawMessage) (json.RawMessage, error) {
	value := jsontext.Value(given)
	if len(value) == 0 || value.Kind() == 'n' {
		return nil, nil
	}
	if value.Kind() != '{' || value.Format(jsontext.ReorderRawObjects(true)) != nil {
		return nil, tidemark.ErrInvalidRequest.Errorf(`"attributes" must be an object`)
	}
	if string(value) == "{}" {
		return nil, nil
	}
	return json.RawMessage(value), nil
}

func appendAttributes(out []byte, attributes json.RawMessage) []byte {
	if attributes == nil {
		return out
	}
	return append(append(out, `,"attributes":`...), attributes...)
}

func appendString(out []byte, text string) []byte {
	// Text has come through a decoder, so it is valid UTF-8.
	out, _ = jsontext.AppendQuote(out, text)
	return out
}
