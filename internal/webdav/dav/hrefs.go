package dav

import (
	"bufio"
	"bytes"
	"encoding/xml"
	"errors"
	"html"
	"io"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Href is the text of a DAV:href.
type Href struct {
	Text string
	// Subject tells that it names the resource that a response is about.
	Subject bool
}

// liveNamespaces are those whose properties a server computes. Any other property is a client's own text, hrefs and all.
var liveNamespaces = []string{
	"urn:ietf:params:xml:ns:", "http://calendarserver.org/ns/", "http://apple.com/ns/", "http://sabredav.org/ns",
	"http://owncloud.org/ns", "http://nextcloud.org/ns", "http://nextcloud.com/ns", "http://subversion.tigris.org/xmlns/dav/",
}

func davName(local string) xml.Name { return xml.Name{Space: "DAV:", Local: local} }

// isClientsOwn reports whether an element holds what a client stored, to be given back unchanged.
func isClientsOwn(parent, name xml.Name) bool {
	if parent == davName("prop") {
		return name.Space != "DAV:" && !slices.ContainsFunc(liveNamespaces, func(space string) bool { return strings.HasPrefix(name.Space, space) })
	}
	return name == davName("owner") && (parent == davName("activelock") || parent == davName("lockinfo"))
}

// ErrNotXML is for a document not all of whose hrefs can be found.
var ErrNotXML = errors.New("it is not well-formed XML")

// maxToken bounds the memory for one text or tag.
const maxToken = 64 << 20

// RewriteHrefs copies a document as it arrives, byte for byte but for the hrefs that refer to resources.
// From a fault in the XML on, it copies the rest as it is or, if strict, fails.
func RewriteHrefs(to io.Writer, from io.Reader, change func(Href) (string, error), strict bool) error {
	source := bufio.NewReader(from)
	mark, _ := source.Peek(2)
	order, wide := map[string]unicode.Endianness{"\xff\xfe": unicode.LittleEndian, "\xfe\xff": unicode.BigEndian}[string(mark)]
	if !wide {
		return rewriteHrefs(to, source, change, strict)
	}
	utf16 := unicode.UTF16(order, unicode.UseBOM)
	encoded := transform.NewWriter(to, utf16.NewEncoder())
	return errors.Join(rewriteHrefs(encoded, transform.NewReader(source, utf16.NewDecoder()), change, strict), encoded.Close())
}

func rewriteHrefs(to io.Writer, from io.Reader, change func(Href) (string, error), strict bool) error {
	source := &skeleton{source: from}
	decoder := xml.NewDecoder(source)
	decoder.CharsetReader = func(_ string, in io.Reader) (io.Reader, error) { return in, nil }
	// own is the depth at which a client's own text began, and text that of an href so far.
	open, own, text := []xml.Name{{}}, 0, []byte(nil)
	for offset := int64(0); ; {
		token, err := decoder.Token()
		switch {
		case err != nil && source.err != nil && !errors.Is(source.err, io.EOF):
			return source.err
		case err == nil && len(open) <= maxDepth:
		case strict && !errors.Is(err, io.EOF):
			return ErrNotXML
		default:
			_, err := io.Copy(to, io.MultiReader(bytes.NewReader(text), &source.held, from))
			return err
		}
		raw, top := source.held.Next(int(decoder.InputOffset()-offset)), open[len(open)-1]
		offset += int64(len(raw))
		inHref := top == davName("href") && own == 0
		if _, isText := token.(xml.CharData); isText && inHref {
			text = append(text, raw...)
			continue
		}
		if given := textOf(text); inHref && given != "" {
			changed, err := change(Href{given, open[len(open)-2] == davName("response")})
			if err != nil {
				return err
			} else if changed != given {
				text = []byte(textEscaper.Replace(changed))
			}
		}
		if _, err := to.Write(append(text, raw...)); err != nil {
			return err
		}
		text = text[:0]
		switch token := token.(type) {
		case xml.StartElement:
			if open = append(open, token.Name); own == 0 && isClientsOwn(top, token.Name) {
				own = len(open)
			}
		case xml.EndElement:
			if open = open[:len(open)-1]; len(open) < own {
				own = 0
			}
		}
	}
}

// textOf decodes character data.
func textOf(raw []byte) string {
	var text strings.Builder
	for rest := string(raw); rest != ""; {
		var escaped, verbatim string
		escaped, rest, _ = strings.Cut(rest, "<![CDATA[")
		verbatim, rest, _ = strings.Cut(rest, "]]>")
		text.WriteString(html.UnescapeString(escaped) + verbatim)
	}
	return strings.TrimSpace(text.String())
}

// skeleton gives a decoder the document's structure, with a letter for each byte that it might
// refuse, and holds the real bytes. Origins put file names into XML in whatever encoding they have.
type skeleton struct {
	source io.Reader
	held   bytes.Buffer
	err    error
}

func (s *skeleton) Read(p []byte) (n int, _ error) {
	if s.held.Len() > maxToken {
		return 0, ErrNotXML
	}
	n, s.err = s.source.Read(p)
	s.held.Write(p[:n])
	for i, c := range p[:n] {
		if c >= 0x80 || c == '&' || isControl(c) {
			p[i] = 'x'
		}
	}
	return n, s.err
}

func isControl(c byte) bool { return c < ' ' && c != '\t' && c != '\n' && c != '\r' }

var charsetLabel = regexp.MustCompile(`(?i)charset\s*=\s*["']?([^"';\s]*)`)

// CountHrefs returns how many elements of a body any parser might take for an href.
// It fails unless the body is well-formed XML in UTF-8, with no DOCTYPE to change its meaning.
func CountHrefs(data []byte, contentType string) (count int, err error) {
	for _, label := range charsetLabel.FindAllStringSubmatch(contentType, -1) {
		if !strings.EqualFold(label[1], "utf-8") {
			return 0, ErrNotXML
		}
	}
	for decoder, inHref := xml.NewDecoder(bytes.NewReader(data)), false; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return count, nil
		}
		_, isText := token.(xml.CharData)
		_, isEnd := token.(xml.EndElement)
		if _, isDirective := token.(xml.Directive); err != nil || isDirective || inHref && !isText && !isEnd {
			return 0, ErrNotXML
		}
		inHref = inHref && isText
		if start, ok := token.(xml.StartElement); ok && strings.EqualFold(start.Name.Local, "href") {
			count, inHref = count+1, true
		}
	}
}
