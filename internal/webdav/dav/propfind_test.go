package dav

import (
	"bytes"
	"io"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/settings"
)

const listing = `<multistatus xmlns="DAV:" xmlns:z="urn:z"><response><href>/base/a%20b</href><propstat><prop>
<z:author xml:lang="de">A &amp; <z:b z:role="x&quot;">B</z:b><c xmlns=""/></z:author><z:link><href>/base/mine</href></z:link>
<lockdiscovery><activelock><timeout>Second-100</timeout><owner><href>/base/me</href></owner><lockroot><href>/base/a%20b</href></lockroot></activelock></lockdiscovery>
</prop><status>HTTP/1.1 200 OK</status></propstat><propstat><prop><z:secret/></prop><status>HTTP/1.1 403 Forbidden</status></propstat></response></multistatus>`

func testOrigin(t testing.TB) *Origin {
	o, err := NewOrigin(settings.Gateway{Origin: "http://origin.test/base/"})
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func TestXMLValuesStayIntactAndLocksCountDown(t *testing.T) {
	m, err := testOrigin(t).ReadMultistatus([]byte(listing), "", Target{ID: "/a b"})
	if err != nil {
		t.Fatal(err)
	}
	now := time.Now()
	m.Self.Properties[resource.CachedTime] = now.Add(-40 * time.Second).Format(time.RFC3339Nano)
	got := Query{}.Render("/t m", "/a b", resource.Trusted(m.Self.Properties), now)
	for _, want := range []string{
		`<N:author xmlns:N="urn:z" xml:lang="de">A &amp; <N:b xmlns:N="urn:z" xmlns:a0="urn:z" a0:role="x&quot;">B</N:b><c/></N:author>`,
		`Second-60<`, `<D:lockroot><D:href>/t%20m/dav/a%20b<`, `<D:href>/base/me<`, `<D:href>/base/mine<`,
		`<D:prop><N:secret xmlns:N="urn:z"/></D:prop><D:status>HTTP/1.1 403 Forbidden<`,
	} {
		if !strings.Contains(got, want) {
			t.Errorf("%s lacks %s", got, want)
		}
	}
}

func rewritten(t *testing.T, document string) string {
	var out strings.Builder
	o := testOrigin(t)
	if err := RewriteHrefs(&out, iotest.OneByteReader(strings.NewReader(document)), func(h Href) (string, error) { return o.Public("", h), nil }, false); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestOnlyHrefsOfResourcesAreRewritten(t *testing.T) {
	const start = "<?xml version='1.0' encoding='iso-8859-1'?>\r\n<m xmlns:d='DAV:'><!-- \xe9 --><e>&#1; & \x01\xe9</e>"
	for given, want := range map[string]string{
		`<d:href> /base/a?b&amp;c </d:href>`:                             `<d:href>/dav/a?b&amp;c</d:href>`,
		`<d:href><![CDATA[/BASE/a&b]]></d:href>`:                         `<d:href>/dav/a&amp;b</d:href>`,
		"<d:href>http://origin.test:80/base/\xe9%</d:href><d:href/>":     "<d:href>/dav/\xe9%</d:href><d:href/>",
		`<d:response><d:href>http://inner/base</d:href></d:response>`:    `<d:response><d:href>/dav/</d:href></d:response>`,
		`<d:href>http://other/base/a</d:href><d:href>/based/a</d:href>`:  "",
		`<href>/base/a</href><![CDATA[<d:href>/base/a</d:href>]]>`:       "",
		`<d:prop><mine><d:href>/base/a</d:href></mine></d:prop>`:         "",
		`<d:lockinfo><d:owner><d:href>/base/a</d:href></d:owner></oops>`: "",
	} {
		if want == "" {
			want = given
		}
		if got := rewritten(t, start+given+"</m>"); got != start+want+"</m>" {
			t.Errorf("%q became %q", given, got)
		}
	}
	wide := func(text string) string {
		encoded, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(`<href xmlns="DAV:">` + text + `</href>`)
		return encoded
	}
	if got := rewritten(t, wide("/base/é")); got != wide("/dav/é") {
		t.Errorf("UTF-16 became %q", got)
	}
}

func TestSpellingsFoldTogether(t *testing.T) {
	for _, pair := range [][2]string{{"/Report.TXT", "/report.txt"}, {"/Caf\u00c9", "/cafe\u0301"}, {"/ΟΔΟΣ", "/οδος"}, {"/ı", "/I"}, {"/\u212a", "/k"}} {
		if Fold(pair[0]) != Fold(pair[1]) || !strings.HasPrefix(Fold(pair[0]+"/é"), Fold(pair[1])+"/") {
			t.Errorf("%q and %q fold to %q and %q", pair[0], pair[1], Fold(pair[0]), Fold(pair[1]))
		}
	}
}

func FuzzWhatIsReadRendersAsXML(f *testing.F) {
	f.Add(listing)
	f.Add(`<propfind xmlns="DAV:"><prop><a xmlns="&lt;}"/></prop></propfind>`)
	o := testOrigin(f)
	f.Fuzz(func(t *testing.T, document string) {
		found := []*Described{{ID: "/"}}
		if m, err := o.ReadMultistatus([]byte(document), "", Target{ID: "/"}); err == nil {
			children, odd := m.Others()
			found = append(append(found, children...), odd...)
		}
		query, plain := ParseQuery([]byte(document))
		if !plain {
			query = Query{}
		}
		for _, d := range found {
			out := MultistatusStart + query.Render("", d.ID, resource.Trusted(d.Properties), time.Time{}) + MultistatusEnd
			if _, err := parse([]byte(out), true); err != nil {
				t.Errorf("%v in %s", err, out)
			}
		}
	})
}

func FuzzRewritingChangesNothingElse(f *testing.F) {
	f.Add([]byte(listing))
	f.Fuzz(func(t *testing.T, document []byte) {
		var out bytes.Buffer
		err := RewriteHrefs(&out, iotest.DataErrReader(io.Reader(bytes.NewReader(document))), func(h Href) (string, error) { return h.Text, nil }, false)
		if wide := len(document) > 1 && document[0] >= 0xfe; !wide && (err != nil || !bytes.Equal(out.Bytes(), document)) {
			t.Errorf("got %q, %v", out.Bytes(), err)
		}
	})
}

func FuzzHeadersStayWithinTheOrigin(f *testing.F) {
	f.Add(`https://public.test/dav/a/%2e%2e/b`)
	f.Add(`/dav/a%2F..%2Fb`)
	f.Add(`</dav/a> (<urn:token> ["x)"])`)
	o := testOrigin(f)
	f.Fuzz(func(t *testing.T, header string) {
		_, _, _ = o.RewriteIf("", header)
		_, address, err := o.Private("", header)
		if err != nil {
			return
		}
		sent, err := url.Parse(address.String())
		if err == nil && (sent.Host != "origin.test" || !strings.HasPrefix(sent.Path, "/base/") || strings.Contains(sent.Path+"/", "/../")) {
			t.Errorf("got %s", address)
		}
	})
}
