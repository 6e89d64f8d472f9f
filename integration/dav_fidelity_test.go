package integration_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestGatewayListsAFolderWhateverItsOddMember(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	for folder, c := range map[string]struct{ member, want string }{
		"status":  {statusAt("/share/status/odd", "403 Forbidden"), `/dav/status/odd</[^>]*>\s*<[^>]*status>HTTP/1.1 403`},
		"missing": {statusAt("/share/missing/odd", "404 Not Found"), `/dav/missing/odd</[^>]*>\s*<[^>]*status>HTTP/1.1 404`},
		"denied":  {strings.Replace(memberAt("/share/denied/odd", ""), "200 OK", "403 Forbidden", 1), `HTTP/1.1 403`},
		"deep":    {memberAt("/share/deep/sub/odd", ""), `/dav/deep/sub/odd<`},
		"latin1":  {memberAt("/share/latin1/caf%E9", ""), `/dav/latin1/caf%[Ee]9<`},
		"percent": {memberAt("/share/percent/100%", ""), `/dav/percent/100%(25)?<`},
		"long":    {memberAt("/share/long/"+strings.Repeat("x", 5000), ""), `/dav/long/x{1000}`},
		"outside": {memberAt("/elsewhere/odd", ""), `/dav/outside/f<`},
	} {
		o.on("PROPFIND /"+folder, multistatusOf(memberAt("/share/"+folder+"/", ""), c.member, memberAt("/share/"+folder+"/f", "")))
		for range 2 {
			body := readDAV(n, "/dav/"+folder+"/").Want(207).Body
			wantMatch(t, folder+": the odd member", body, c.want)
			wantMatch(t, folder+": its neighbour", body, "/dav/"+folder+"/f<")
		}
	}
}

func TestGatewayKeepsA404InsideA207(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	for file, member := range map[string]string{
		"/status":   statusAt("/share/status", "404 Not Found"),
		"/propstat": `<D:response><D:href>/share/propstat</D:href><D:propstat><D:prop/><D:status>HTTP/1.1 404 Not Found</D:status></D:propstat></D:response>`,
	} {
		o.on("PROPFIND "+file, multistatusOf(member))
		for range 2 {
			body := n.Do("PROPFIND", "/dav"+file, "", "Depth", "0").Want(207).Body
			equal(t, "404 and 200 in "+body, []bool{strings.Contains(body, " 404 "), strings.Contains(body, " 200 ")}, []bool{true, false})
		}
		n.Get("/v1/resources" + file).Want(404)
	}
}

func TestGatewayPassesRedirectsOnRewritten(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n := o.node("")
	for _, c := range []struct {
		method, path string
		status       int
		to, want     string
	}{
		{"GET", "/f", 302, o.URL + "/g?signature=a%2Fb&x=1", "/tm/dav/g?signature=a%2Fb&x=1"},
		{"GET", "/f", 307, "http://downloads.invalid/f?signature=1", "http://downloads.invalid/f?signature=1"},
		{"PROPFIND", "/was", 301, "/share/is%20now/", "/tm/dav/is%20now/"},
		{"PUT", "/f", 308, "/share/g?upload=1", "/tm/dav/g?upload=1"},
	} {
		o.on(c.method+" "+c.path, answering(c.status, "", "Location", c.to))
		reply := n.Do(c.method, "/dav"+c.path, "", "Depth", "1", "X-Forwarded-Prefix", "/tm").Want(c.status)
		equal(t, "Location", strings.TrimPrefix(reply.Header.Get("Location"), n.URL), c.want)
	}
}

func TestGatewayPassesEndToEndHeadersBothWays(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f", "/d/")
	n := o.node("")
	sent := []string{"OC-Total-Length", "3", "X-Expected-Entity-Length", "3", "User-Agent", "finder/1", "X-Unheard-Of", "a, b"}
	given := []string{"Content-Disposition", `attachment; filename="f"`, "OC-FileId", "42", "Content-Language", "de", "X-Unheard-Of", "c, d"}
	o.on("", func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, append([]string{"Set-Cookie", "session=node", "Connection", "X-Hop", "X-Hop", "1"}, given...))
		o.files.ServeHTTP(w, r)
	})
	want := append([]string{"Set-Cookie", "", "X-Hop", ""}, given...)
	for _, request := range [][2]string{{"GET", "/f"}, {"PROPFIND", "/d"}, {"OPTIONS", "/f"}, {"PUT", "/f"}} {
		method, path := request[0], request[1]
		reply := n.Do(method, "/dav"+path, "", append([]string{"Depth", "1", "Authorization", "Basic eDp5", "Cookie", "a=b", "Connection", "X-Hop", "X-Hop", "1"}, sent...)...)
		wantHeaders(t, "the reply to "+method, reply.Header, want...)
		wantHeaders(t, "the origin's "+method, o.last(method+" "+path).Header, append([]string{"Authorization", "", "Cookie", "", "X-Hop", ""}, sent...)...)
	}
	wantHeaders(t, "a hit", untilHit(t, n, "/dav/f").Header, want...)
	wantHeaders(t, "HEAD", n.Do("HEAD", "/dav/f", "").Want(200).Header, want...)
	n.Do("TRACE", "/dav/f", "").Want(405)
	equal(t, "TRACEs at the origin", o.asked("TRACE"), 0)
}

func TestGatewayPassesQueriesOnUncached(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n := o.node("")
	const query = "version=1&b=%2F+;c"
	untilHit(t, n, "/dav/f")
	o.on("GET", serving("an earlier version", "ETag", `"0"`))
	for range 2 {
		wantSource(t, n.Get("/dav/f?"+query).WantValue("an earlier version"), "fwd=bypass")
	}
	wantSource(t, n.Get("/dav/f").WantValue("old"), "hit")
	o.on("GET", nil)
	equal(t, "hrefs", hrefsIn(n.Do("PROPFIND", "/dav/f?"+query, "", "Depth", "0").Want(207).Body), "/dav/f")
	n.Do("PUT", "/dav/f?"+query, "new").Want(201)
	for _, method := range []string{"GET", "PROPFIND", "PUT"} {
		equal(t, "the query of "+method, o.last(method).URL.RawQuery, query)
	}
	n.Get("/dav/f").WantValue("new")
}

func TestGatewayPassesDepthInfinityOnUncached(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/a/b/f")
	n := o.node("")
	for _, headers := range [][]string{{"Depth", "infinity"}, {"Depth", "infinity"}, nil} {
		reply := n.Do("PROPFIND", "/dav/a/", "", headers...).Want(207)
		equal(t, "hrefs", hrefsIn(reply.Body), "/dav/a/ /dav/a/b/ /dav/a/b/f")
		wantSource(t, reply, "fwd=bypass")
	}
}

func TestGatewayPassesAnyMethodAndTakesTheUnsafeForWrites(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/d/f")
	n := o.node("", withTokens)
	reader, writer := n.As(n.NewToken(auth.Read, "")), n.As(n.NewToken(auth.Write, ""))
	n.Token = reader.Token
	for _, c := range []struct {
		method  string
		headers []string
		writes  bool
	}{
		{"REPORT", nil, false}, {"SEARCH", nil, false},
		{"MKCALENDAR", nil, true}, {"PATCH", nil, true}, {"POST", nil, true}, {"FROBNICATE", nil, true},
		{"GET", []string{"X-HTTP-Method-Override", "DELETE"}, true}, {"REPORT", []string{"X-HTTP-Method-Override", "PUT"}, true},
	} {
		what := fmt.Sprint(c.method, c.headers)
		untilHit(t, n, "/dav/d/")
		untilHit(t, n, "/dav/d/f")
		o.on(c.method, answering(203, "done"))
		caller, before := reader, o.asked(c.method)
		if c.writes {
			reader.Do(c.method, "/dav/d/f", "", c.headers...).WantError(403, tidemark.ErrForbidden)
			caller = writer
		}
		equal(t, "the reply to "+what, caller.Do(c.method, "/dav/d/f", "<asked/>", c.headers...).Want(203).Body, "done")
		equal(t, what+" at the origin", fmt.Sprint(o.asked(c.method)-before, o.last(c.method).body), "1<asked/>")
		o.on(c.method, nil)
		equal(t, "hits after "+what, []bool{isHit(n.Get("/dav/d/f")), isHit(readDAV(n, "/dav/d/"))}, []bool{!c.writes, !c.writes})
	}
}

func multiget(hrefs ...string) string {
	return `<C:calendar-multiget xmlns:C="urn:ietf:params:xml:ns:caldav" xmlns="DAV:"><href>` + strings.Join(hrefs, "</href><href>") + `</href></C:calendar-multiget>`
}

func TestGatewayRewritesHrefsInRequestsAndReplies(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	const principal = "<D:current-user-principal><D:href>/share/ada/</D:href></D:current-user-principal>"
	o.on("REPORT", multistatusOf(memberAt("/share/c/a%20b", principal), statusAt(o.URL+"/c/gone", "404 Not Found")))
	o.on("PROPFIND", multistatusOf(memberAt("/share/c/", principal)))
	for _, prefix := range []string{"", "/tm"} {
		headers := []string{"Content-Type", "application/xml", "X-Forwarded-Prefix", prefix + "/"}
		reply := n.Do("REPORT", "/dav/c/", multiget(prefix+"/dav/c/a%20b", prefix+"/dav/c/gone"), headers...).Want(207)
		wantSource(t, reply, "fwd=")
		equal(t, "in the request", strings.ReplaceAll(hrefsIn(o.last("REPORT").body), o.server.URL, ""), "/share/c/a%20b /share/c/gone")
		equal(t, "in the reply", hrefsIn(strings.ReplaceAll(reply.Body, n.URL, "")), fmt.Sprintf("%s/dav/ada/ %[1]s/dav/c/a%%20b %[1]s/dav/c/gone", prefix))
		equal(t, "in a listing", hrefsIn(untilHit(t, n, "/dav/c/", headers...).Body), fmt.Sprintf("%s/dav/ada/ %[1]s/dav/c/", prefix))
	}
}

func TestGatewayLeavesTheHrefsThatAreAUsersData(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	const both = `<D:href xmlns:D="DAV:">/dav/x</D:href><D:href xmlns:D="DAV:">/share/y</D:href>`
	const content = `<?xml version="1.0"?><D:multistatus xmlns:D="DAV:"><D:response>` + both + `</D:response></D:multistatus>`
	asXML := []string{"Content-Type", "application/xml"}
	n.Do("PUT", "/dav/f.xml", content, asXML...).Want(201)
	equal(t, "an upload", o.last("PUT").body, content)
	for _, path := range []string{"/dav/f.xml", "/dav/f.xml", "/dav/f.xml?uncached"} {
		n.Get(path).WantValue(content)
	}

	n.Do("PROPPATCH", "/dav/f.xml", `<D:propertyupdate xmlns:D="DAV:"><D:set><D:prop><link xmlns="urn:mine">`+both+`</link></D:prop></D:set></D:propertyupdate>`, asXML...).Want(207)
	equal(t, "a dead property that is set", hrefsIn(o.last("PROPPATCH").body), "/dav/x /share/y")
	equal(t, "a dead property that is read", hrefsIn(n.Do("PROPFIND", "/dav/f.xml", "", "Depth", "0").Body), "/dav/f.xml /dav/x /share/y")

	o.on("LOCK", answering(200, `<D:prop xmlns:D="DAV:"><D:lockdiscovery><D:activelock><D:owner>`+both+`</D:owner>
		<D:lockroot><D:href>/share/f.xml</D:href></D:lockroot></D:activelock></D:lockdiscovery></D:prop>`, asXML...))
	lock := n.Do("LOCK", "/dav/f.xml", `<D:lockinfo xmlns:D="DAV:"><D:owner>`+both+`</D:owner></D:lockinfo>`, asXML...).Want(200)
	equal(t, "the owner that is sent", hrefsIn(o.last("LOCK").body), "/dav/x /share/y")
	equal(t, "the lock's root and owner", hrefsIn(lock.Body), "/dav/f.xml /dav/x /share/y")
}

func TestGatewayKeepsAReportWithinATokensPrefix(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("", withTokens)
	mine := n.As(n.NewToken(auth.Read, "/mine/"))
	report := func(href string) testnode.Reply {
		return mine.Do("REPORT", "/dav/mine/", multiget(href), "Content-Type", "application/xml")
	}
	o.on("REPORT", multistatusOf(memberAt("/share/mine/a", "")))
	for _, href := range []string{"/dav/theirs/a", n.URL + "/dav/theirs/a", "/share/theirs/a", "/dav/mine/../theirs/a", "../theirs/a"} {
		equal(t, "the status for "+href, report(href).Status, 403)
	}
	equal(t, "reports at the origin", o.asked("REPORT"), 0)
	equal(t, "within the prefix", hrefsIn(report("/dav/mine/a").Want(207).Body), "/dav/mine/a")
	o.on("REPORT", multistatusOf(memberAt("/share/mine/a", ""), memberAt("/share/theirs/SECRET", "")))
	equal(t, "the refusal names it", strings.Contains(report("/dav/mine/a").Want(403).Body, "SECRET"), false)
}

func TestGatewayCompressesListingsForClientsThatAsk(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	for i := range 50 {
		o.put(fmt.Sprint("/", i), "")
	}
	cold := readDAV(n, "/dav/", "Accept-Encoding", "gzip")
	plain := untilHit(t, n, "/dav/", "Accept-Encoding", "identity")
	wantHeaders(t, "unasked", plain.Header, "Content-Encoding", "")
	wantHeaders(t, "declined", readDAV(n, "/dav/", "Accept-Encoding", "gzip;q=0").Header, "Content-Encoding", "")
	for _, reply := range []testnode.Reply{cold, untilHit(t, n, "/dav/", "Accept-Encoding", "br, gzip")} {
		wantHeaders(t, "asked", reply.Header, "Content-Encoding", "gzip")
		wantMatch(t, "Vary", fmt.Sprint(reply.Header.Values("Vary")), "Accept-Encoding")
		unzipped, err := gzip.NewReader(strings.NewReader(reply.Body))
		if err != nil {
			t.Fatal(err)
		}
		text, err := io.ReadAll(unzipped)
		equal(t, "the listing", fmt.Sprint(hrefsIn(string(text)), err), hrefsIn(plain.Body)+"<nil>")
	}
}
