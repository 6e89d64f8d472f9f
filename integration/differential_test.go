package integration_test

import (
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

const (
	allProperties   = `<propfind xmlns="DAV:"><allprop/></propfind>`
	namedProperties = `<propfind xmlns="DAV:"><prop><getetag/><getcontentlength/><resourcetype/><colour xmlns="urn:test"/><unknown/></prop></propfind>`
	exclusiveLock   = `<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype><owner>me</owner></lockinfo>`
)

var (
	settledAt = time.Date(2020, 2, 3, 4, 5, 6, 0, time.UTC)
	oddNames  = []string{"a b", "100%", "a%20b", "a#b", "a+b", "a;b", "a&b", "\u00e9", "e\u0301"}
	// A name that is not a valid key need not be cached.
	invalidNames = []string{"latin/caf\xe9", "control/a\x01b"}
)

func TestDifferentialReads(t *testing.T) {
	t.Parallel()
	onEveryOrigin(t, func(t *testing.T, start func() (url, share string)) {
		root, _ := start()
		n := testnode.New(t, origin(root), longTTL)
		direct, gateway := directTo(t, root), through(t, n)
		file := direct.Get("/f.txt").Want(200).Header
		cached, others := readRequests(file.Get("ETag"), file.Get("Last-Modified"))
		requests := slices.Concat(cached, others)
		wanted := make([]testnode.Reply, len(requests))
		for i, r := range requests {
			wanted[i] = direct.send(r)
			n.Post("/v1/cache/invalidate", `{"prefix":"/"}`).Want(200)
			if !agree(t, "cold", r, direct, wanted[i], gateway, gateway.send(r)) {
				continue
			}
			warm := gateway.send(r)
			agree(t, "warm", r, direct, wanted[i], gateway, warm)
			// sabre/dav gives an empty file no length, so nothing shows it to be whole.
			framed := warm.Status != 200 || wanted[i].Header["Content-Length"] != nil
			if status := warm.Header.Get("Cache-Status"); i < len(cached) && warm.Status/100 == 2 && framed && !strings.HasPrefix(status, "tidemark; hit") {
				t.Errorf("warm: %v: not a hit, but %q", r, status)
			}
		}
		// What one request has cached must not mislead another.
		for i, r := range requests {
			agree(t, "in turn", r, direct, wanted[i], gateway, gateway.send(r))
		}
	})
}

// readRequests returns the reads that are hits when they succeed and are repeated, and the others.
func readRequests(etag, modified string) (cached, others []davRequest) {
	cached = []davRequest{ask("GET", "/f.txt", ""), ask("GET", "/empty", ""), ask("PROPFIND", "/odd/", "", "Depth", "1")}
	for _, path := range []string{"/", "/dir/", "/dir", "/hollow/", "/f.txt"} {
		for _, depth := range []string{"0", "1"} {
			for _, body := range []string{"", allProperties, namedProperties} {
				cached = append(cached, ask("PROPFIND", path, body, "Depth", depth))
			}
		}
	}
	cached = append(cached, ask("PROPFIND", "/dir/", "", "Depth", "1", "Accept-Encoding", "gzip"))
	for _, name := range oddNames {
		cached = append(cached, ask("GET", "/odd/"+url.PathEscape(name), ""), ask("PROPFIND", "/odd/"+url.PathEscape(name), "", "Depth", "0"))
	}

	for _, name := range invalidNames {
		folder, file, _ := strings.Cut(name, "/")
		path := "/" + folder + "/" + url.PathEscape(file)
		others = append(others, ask("PROPFIND", "/"+folder+"/", "", "Depth", "1"), ask("PROPFIND", path, "", "Depth", "0"), ask("GET", path, ""))
	}
	for _, path := range []string{"/f.txt/", "/f.txt?a=b%20c&d", "/dir", "/dir/", "/dir?a=b", "/missing", "/missing/below", "/links/", "/links/dangling"} {
		others = append(others, ask("GET", path, ""), ask("HEAD", path, ""))
	}
	for _, path := range []string{"/f.txt/", "/dir/?a=b", "/missing", "/missing/", "/links/", "/links/dangling"} {
		others = append(others, ask("PROPFIND", path, "", "Depth", "1"))
	}
	const earlier = "Sat, 01 Jan 2000 00:00:00 GMT"
	for _, headers := range [][]string{
		{"Range", "bytes=2-5"}, {"Range", "bytes=-3"}, {"Range", "bytes=7-"}, {"Range", "bytes=99-"},
		{"Range", "bytes=2-5", "If-Range", etag}, {"Range", "bytes=2-5", "If-Range", `"other"`},
		{"If-None-Match", etag}, {"If-None-Match", `"other"`}, {"If-Match", etag}, {"If-Match", `"other"`},
		{"If-Modified-Since", modified}, {"If-Modified-Since", earlier}, {"If-Unmodified-Since", modified}, {"If-Unmodified-Since", earlier},
		{"Cache-Control", "no-cache"},
	} {
		others = append(others, ask("GET", "/f.txt", "", headers...))
	}
	return cached, append(others,
		ask("HEAD", "/f.txt", ""), ask("GET", "/odd/a+b", ""), ask("GET", "/odd/a;b", ""),
		ask("GET", "/large", "", "Range", "bytes=-1000"), ask("GET", "/large", ""),
		ask("PROPFIND", "/dir/", `<propfind xmlns="DAV:"><propname/></propfind>`, "Depth", "1"),
		ask("PROPFIND", "/dir/", "", "Depth", "infinity"), ask("PROPFIND", "/dir/", ""), ask("PROPFIND", "/f.txt", ""),
		ask("PROPFIND", "/dir/", "", "Depth", "2"), ask("PROPFIND", "/dir/", `<propfind xmlns="DAV:"><prop>`, "Depth", "1"),
		ask("OPTIONS", "/", ""), ask("OPTIONS", "/f.txt", ""),
		ask("REPORT", "/dir/", `<sync-collection xmlns="DAV:"><sync-token/><prop><getetag/></prop></sync-collection>`), ask("FROBNICATE", "/f.txt", ""),
	)
}

// Each write goes to one origin directly and to its twin through the gateway. The replies and the
// trees must agree, and the gateway, which was warm, must then read as the twin does.
func TestDifferentialWrites(t *testing.T) {
	t.Parallel()
	const paint = `<propertyupdate xmlns="DAV:"><set><prop><colour xmlns="urn:test">red &amp; <b>é</b></colour></prop></set></propertyupdate>`
	const strip = `<propertyupdate xmlns="DAV:"><remove><prop><colour xmlns="urn:test"/></prop></remove></propertyupdate>`
	const forge = `<propertyupdate xmlns="DAV:"><set><prop><getetag>"x"</getetag></prop></set></propertyupdate>`
	const odd = "/dir/a%20%23%25%2B%C3%A9"
	writes := []davRequest{
		ask("PUT", "/dir/new", "new"), ask("PUT", "/f.txt", "replaced"), ask("PUT", odd, "odd"), ask("PUT", "/missing/f", "x"), ask("PUT", "/hollow/", "x"),
		ask("PUT", "/f.txt", "if it matches", "If-Match", "{etag}"), ask("PUT", "/f.txt", "if another does", "If-Match", `"other"`),
		ask("PUT", "/f.txt", "if there is none", "If-None-Match", "*"), ask("PUT", "/dir/sub/deep?a=b", "with a query"),
		ask("MKCOL", "/made/", ""), ask("MKCOL", "/made/", ""), ask("MKCOL", "/made/bare", ""), ask("MKCOL", "/absent/below/", ""),
		ask("PROPPATCH", "/f.txt", paint), ask("PROPPATCH", "/dir", paint), ask("PROPPATCH", "/f.txt", forge), ask("PROPPATCH", "/f.txt", strip),
		ask("COPY", "/f.txt", "", "Destination", "{url}/dir/new", "Overwrite", "F"), ask("COPY", "/f.txt", "", "Destination", "{url}/dir/new"),
		ask("COPY", "/dir/", "", "Destination", "{url}/made/copy/"), ask("COPY", "/absent", "", "Destination", "{url}/dir/new"),
		ask("MOVE", odd, "", "Destination", "{url}/dir/new", "Overwrite", "T"), ask("MOVE", "/dir/new", "", "Destination", "{url}"+odd),
		ask("LOCK", "/f.txt", exclusiveLock, "Timeout", "Second-600"), ask("PUT", "/f.txt", "without the token"), ask("LOCK", "/f.txt", "", "If", "({token})", "Timeout", "Second-600"),
		ask("PUT", "/f.txt", "with the token", "If", "({token})"), ask("PUT", "/f.txt", "with a tagged token", "If", "<{url}/f.txt> ({token})"),
		ask("UNLOCK", "/f.txt", "", "Lock-Token", "{token}"),
		ask("LOCK", "/dir/new", exclusiveLock, "Timeout", "Second-600"), ask("UNLOCK", "/dir/new", "", "Lock-Token", "{token}"),
		ask("DELETE", "/f.txt", ""), ask("DELETE", "/f.txt", ""), ask("DELETE", "/made/copy", ""), ask("DELETE", "/made/", ""),
		ask("MOVE", "/dir/", "", "Destination", "{url}/made/"),
	}
	reads := []davRequest{ask("PROPFIND", "/f.txt", namedProperties, "Depth", "0")}
	for _, folder := range []string{"/", "/dir/", "/made/"} {
		reads = append(reads, ask("PROPFIND", folder, "", "Depth", "1"))
	}
	for _, file := range []string{"/f.txt", "/dir/new", odd, "/dir/sub/deep", "/made/copy/sub/deep"} {
		reads = append(reads, ask("GET", file, ""))
	}
	onEveryOrigin(t, func(t *testing.T, start func() (url, share string)) {
		root, share := start()
		twinRoot, twinShare := start()
		direct, twin, gateway := directTo(t, root), directTo(t, twinRoot), through(t, testnode.New(t, origin(twinRoot), longTTL))
		// What two origins cannot have in common.
		own := regexp.MustCompile(`(?m)^(Etag|Last-Modified|Lock-Token): .*|locktoken\(href\([^)]*|127\.0\.0\.1:\d+|` + regexp.QuoteMeta(filepath.Dir(share)) + "|" + regexp.QuoteMeta(filepath.Dir(twinShare)))
		tokens := map[string]string{}
		write := func(c davClient, r davRequest) testnode.Reply {
			reply := c.send(r, "{token}", tokens[c.URL], "{etag}", c.Get("/f.txt").Header.Get("ETag"))
			if token := reply.Header.Get("Lock-Token"); token != "" {
				tokens[c.URL] = token
			}
			return reply
		}
		for _, r := range reads {
			gateway.send(r)
		}
		for i, w := range writes {
			want, got := factsOfBoth(direct, write(direct, w), gateway, write(gateway, w))
			for _, facts := range [][]string{want, got} {
				for i := range facts {
					facts[i] = own.ReplaceAllString(facts[i], "$1")
				}
			}
			sameFacts(t, fmt.Sprint("write: ", w), got, want)
			when := settledAt.Add(time.Duration(i+1) * time.Minute)
			if !sameFacts(t, fmt.Sprint("the tree after ", w), settle(t, twinShare, when), settle(t, share, when)) {
				return
			}
			for _, r := range reads {
				agree(t, fmt.Sprint("after ", w), r, twin, twin.send(r), gateway, gateway.send(r))
			}
		}
	})
}

func longTTL(s *settings.Node) { s.OriginTTL = time.Hour }

// onEveryOrigin runs a test for each kind of origin. Those that it starts all hold the same tree.
func onEveryOrigin(t *testing.T, test func(t *testing.T, start func() (url, share string))) {
	files := map[string]string{"f.txt": "0123456789", "empty": "", "large": noise(2 << 20), "dir/g": "g", "dir/sub/deep": "deep", "links/fine": "fine"}
	for _, name := range oddNames {
		files["odd/"+name] = name
	}
	for _, name := range invalidNames {
		files[name] = name
	}
	for name, start := range map[string]func(testing.TB) (string, string){
		"apache": apache, "nginx": nginxOrigin, "lighttpd": lighttpdOrigin, "rclone": rcloneOrigin, "sabre": sabreOrigin,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func() (url, share string) {
				url, share = start(t)
				for name, content := range files {
					path := filepath.Join(share, name)
					equal(t, "write", errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)), nil)
				}
				equal(t, "write", errors.Join(os.Mkdir(share+"/hollow", 0o755), os.Symlink("nowhere", share+"/links/dangling")), nil)
				handOver(t, share)
				settle(t, share, settledAt)
				return url, share
			})
		})
	}
}

// settle dates back what was just written, since Apache's etag is weak for a second and then changes. It lists the tree.
func settle(t *testing.T, share string, when time.Time) (tree []string) {
	equal(t, "walk", filepath.Walk(share, func(path string, info fs.FileInfo, err error) error {
		if err != nil || info.Mode()&fs.ModeSymlink != 0 {
			return err
		}
		name := strings.TrimPrefix(path, share)
		if info.Mode().IsRegular() && !strings.Contains(name, "/.") { // Dot files hold the origin's own records.
			name += fmt.Sprint(" of size ", info.Size())
		}
		if tree = append(tree, name); info.ModTime().Year() == settledAt.Year() {
			return nil
		}
		return os.Chtimes(path, when, when)
	}), nil)
	return tree
}

// agree checks that the gateway's reply to a request says what the origin's does.
func agree(t *testing.T, when string, r davRequest, direct davClient, wanted testnode.Reply, gateway davClient, reply testnode.Reply) bool {
	t.Helper()
	want, got := factsOfBoth(direct, wanted, gateway, reply)
	return sameFacts(t, fmt.Sprint(when, ": ", r), got, want)
}

func sameFacts(t *testing.T, what string, got, want []string) bool {
	t.Helper()
	only := func(these, those []string) []string {
		these = slices.Clone(these)
		for _, fact := range those {
			if i := slices.Index(these, fact); i >= 0 {
				these = slices.Delete(these, i, i+1)
			}
		}
		return these[:min(len(these), 6)]
	}
	extra, lacking := only(got, want), only(want, got)
	if len(extra)+len(lacking) > 0 {
		t.Errorf("%s:\ngateway %.200q\n origin %.200q", what, extra, lacking)
	}
	return len(extra)+len(lacking) == 0
}

// factsOfBoth gives two replies as facts, less the differences that the gateway means to make.
func factsOfBoth(direct davClient, wanted testnode.Reply, gateway davClient, reply testnode.Reply) (want, got []string) {
	if wanted.Status != reply.Status || wanted.Status == 0 {
		return []string{fmt.Sprint("wanted ", wanted.Status, " ", wanted.Body)}, []string{fmt.Sprint(reply.Status, " ", reply.Body)}
	}
	wanted.Header, reply.Header = wanted.Header.Clone(), reply.Header.Clone()
	if reply.Header.Get("Content-Encoding") == "gzip" && wanted.Header.Get("Content-Encoding") == "" {
		if unzipped, err := gzip.NewReader(strings.NewReader(reply.Body)); err == nil {
			body, _ := io.ReadAll(unzipped)
			reply.Body = string(body)
			reply.Header.Del("Content-Encoding")
		}
	}
	if isHit(reply) && reply.Status == 207 && reply.Header["Content-Location"] == nil {
		// A folder is cached once, whether it was asked for with its slash or without.
		wanted.Header.Del("Content-Location")
	}
	if isHit(reply) && slices.Contains([]int{304, 412, 416}, reply.Status) {
		for _, name := range []string{"Etag", "Last-Modified"} {
			if a, b := wanted.Header.Get(name), reply.Header.Get(name); a != "" && b != "" || a != "" && name == "Etag" && reply.Status == 304 {
				want, got = append(want, name+": "+a), append(got, name+": "+b)
			}
		}
		return want, got
	}
	for name := range strings.FieldsSeq("Cache-Status Age X-Request-Id X-Content-Type-Options Content-Security-Policy Vary Accept-Ranges Content-Length") {
		if sent := wanted.Header.Get(name); sent == "" || name == "Vary" && strings.Contains(strings.Join(reply.Header[name], ","), sent) {
			wanted.Header.Del(name)
			reply.Header.Del(name)
		}
	}
	if wanted.Header.Get("Cache-Control") == "" && reply.Header.Get("Cache-Control") == "no-cache" {
		reply.Header.Del("Cache-Control")
	}
	return direct.facts(wanted), gateway.facts(reply)
}

// facts lists a reply's end-to-end headers, and what its body says.
func (c davClient) facts(r testnode.Reply) []string {
	facts := []string{fmt.Sprintf("%.150s, with digest %.4x", r.Body, sha256.Sum256([]byte(r.Body)))}
	if r.Status >= 300 || r.Status == 201 {
		facts[0] = r.Body
	}
	if strings.Contains(r.Header.Get("Content-Type"), "/xml") || r.Status == 207 {
		if meaning, err := c.meaning(r.Body); err == nil {
			facts = meaning
		}
		r.Header.Del("Content-Length")
	}
	if r.Status == 204 || r.Status == 304 { // Go's server sends no length with these, and no type with the second.
		r.Header.Del("Content-Length")
		r.Header.Del("Content-Type")
	}
	for name, values := range r.Header {
		value := strings.Join(values, ", ")
		switch name {
		case "Connection", "Keep-Alive", "Date", "Host": // PHP's server echoes Host.
			continue
		case "Location", "Content-Location":
			if !c.gateway || strings.HasPrefix(value, "/") {
				value = c.relative(value)
			}
		}
		facts = append(facts, name+": "+value)
	}
	return facts
}
