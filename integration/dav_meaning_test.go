package integration_test

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// davClient reaches an origin, directly or through a gateway. Its URL is the root of the share.
type davClient struct {
	testnode.Client
	root    *url.URL
	gateway bool
	// always holds the headers that every request has.
	always []string
}

func directTo(t testing.TB, root string) davClient {
	c := davClient{Client: testnode.Dial(t, root)}
	c.root, _ = url.Parse(root)
	c.HTTP.Transport.(*http.Transport).DisableCompression = true
	c.HTTP.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return c
}

func through(t testing.TB, n *testnode.Node) davClient {
	c := directTo(t, n.URL+"/dav")
	c.gateway = true
	return c
}

// davRequest is a request whose body and headers may name the share as {root}, a path, or {url}.
type davRequest struct {
	method, path, body string
	headers            []string
}

func ask(method, path, body string, headers ...string) davRequest {
	return davRequest{method, path, body, headers}
}

func (r davRequest) String() string {
	return fmt.Sprintf("%s %s %q %.50s", r.method, r.path, r.headers, strings.NewReplacer(` xmlns="DAV:"`, "", "\r\n", " ").Replace(r.body))
}

// send also fills in other placeholders, given as name, value. Without a gateway, it follows the redirect that one would.
func (c davClient) send(r davRequest, placeholders ...string) testnode.Reply {
	fill := strings.NewReplacer(append(placeholders, "{root}", c.root.Path, "{url}", c.URL)...).Replace
	headers := slices.Clone(c.always)
	for _, text := range r.headers {
		headers = append(headers, fill(text))
	}
	if strings.HasPrefix(r.body, "<") {
		headers = append(headers, "Content-Type", "application/xml")
	}
	reply := c.Do(r.method, r.path, fill(r.body), headers...)
	if !c.gateway && r.method != "GET" && r.method != "HEAD" && c.relative(reply.Header.Get("Location")) == c.relative(c.URL+r.path+"/") && reply.Status/100 == 3 {
		return c.Do(r.method, r.path+"/", fill(r.body), headers...)
	}
	return reply
}

// relative decodes a reference into the share, and begins it with "~". Others are left as they are.
func (c davClient) relative(reference string) string {
	path, ok := strings.CutPrefix(strings.TrimPrefix(reference, "http://"+c.root.Host), c.root.Path)
	if !ok || reference == "" || path != "" && path[0] != '/' {
		return reference
	}
	// Some origins leave a percent sign bare, which url.PathUnescape refuses.
	return "~" + regexp.MustCompile(`%[[:xdigit:]]{2}`).ReplaceAllStringFunc(path, func(escape string) string {
		decoded, _ := url.PathUnescape(escape)
		if strings.Contains("/?#", decoded) {
			return strings.ToUpper(escape)
		}
		return decoded
	})
}

// element is XML without its prefixes.
type element struct {
	XMLName    xml.Name
	Attributes []xml.Attr `xml:",any,attr"`
	Text       string     `xml:",chardata"`
	Children   []element  `xml:",any"`
}

func (e element) all(name string) []element {
	return slices.DeleteFunc(slices.Clone(e.Children), func(child element) bool { return child.XMLName != xml.Name{Space: "DAV:", Local: name} })
}

// spell writes an element in one form for all that mean the same.
func (c davClient) spell(e element) string {
	var attributes []string
	for _, a := range e.Attributes {
		if a.Name.Space != "xmlns" && a.Name.Local != "xmlns" {
			attributes = append(attributes, fmt.Sprintf(" %s%s=%q", a.Name.Space, a.Name.Local, a.Value))
		}
	}
	slices.Sort(attributes)
	name, content := strings.TrimPrefix(e.XMLName.Space+e.XMLName.Local, "DAV:"), strings.TrimSpace(e.Text)
	switch name {
	case "href":
		content = c.relative(content)
	case "status":
		content = regexp.MustCompile(`\d{3}`).FindString(content)
	case "timeout", "quota-used-bytes", "quota-available-bytes": // They change by themselves.
		content = regexp.MustCompile(`\d+`).ReplaceAllString(content, "N")
	}
	for _, child := range e.Children {
		content += c.spell(child)
	}
	return name + strings.Join(attributes, "") + "(" + content + ")"
}

// legalXML percent-encodes the bytes that XML cannot hold, as the gateway does.
func legalXML(text string) string {
	var legal strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || r < ' ' && !strings.ContainsRune("\t\r\n", r) {
			fmt.Fprintf(&legal, "%%%02X", text[0])
		} else {
			legal.WriteRune(r)
		}
		text = text[size:]
	}
	return legal.String()
}

// meaning gives an XML body as sorted facts: for a multistatus, one for each property of each resource.
func (c davClient) meaning(body string) (facts []string, err error) {
	var document element
	if err := xml.Unmarshal([]byte(legalXML(body)), &document); err != nil {
		return nil, err
	}
	if document.XMLName.Local != "multistatus" {
		return []string{c.spell(document)}, nil
	}
	for _, response := range document.Children {
		hrefs := response.all("href")
		if len(hrefs) == 0 {
			facts = append(facts, c.spell(response))
			continue
		}
		href := c.relative(strings.TrimSpace(hrefs[0].Text))
		if c.gateway && !strings.HasSuffix(href, "/") && strings.Contains(c.spell(response), "resourcetype(collection(") {
			facts = append(facts, href+" lacks its final slash")
		}
		href = strings.TrimSuffix(href, "/")
		facts = append(facts, href)
		for _, part := range response.Children {
			if part.XMLName.Local != "propstat" && part.Text != hrefs[0].Text {
				facts = append(facts, href+" "+c.spell(part))
			}
			for _, prop := range part.all("prop") {
				for _, property := range prop.Children {
					fact := href + " " + c.spell(property)
					for _, remark := range slices.Concat(part.all("status"), part.all("error")) {
						fact += " " + c.spell(remark)
					}
					facts = append(facts, fact)
				}
			}
		}
	}
	slices.Sort(facts)
	return facts, nil
}
