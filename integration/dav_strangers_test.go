package integration_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestGatewayKeepsNothingThatAnUnknownHeaderMayHaveEarned(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f", "/public")
	o.on("/f", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Api-Key") == "" {
			w.WriteHeader(http.StatusUnauthorized)
		} else {
			o.files.ServeHTTP(w, r)
		}
	})
	n := o.node("", passthrough)
	n.Get("/dav/f", "X-Api-Key", "ada").WantValue("old")
	n.Get("/dav/f").Want(401)
	untilHit(t, n, "/dav/public", "Accept-Language", "de", "Sec-Fetch-Mode", "navigate")
}

func TestGatewayLetsNoStrangerEmptyItsCaches(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/a/f")
	n := o.node("", passthrough)
	untilHit(t, n, "/dav/a/f", loginOf("ada")...)
	untilHit(t, n, "/dav/a/f")
	for method, status := range map[string]int{"DELETE": 404, "MOVE": 400, "FOO": 405, "BAR": 501, "POST": 200} {
		o.on(method, answering(status, ""))
		n.Do(method, "/dav/", "").Want(status)
		if status != 200 {
			n.Do(method, "/dav/", "", loginOf("eve")...).Want(status)
		}
		wantSource(t, n.Get("/dav/a/f", loginOf("ada")...), "hit")
	}
}

func TestGatewayDoesNotTakeASlowRefusalForAnOutage(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	fresh, expired := o.nodes(passthrough, func(s *settings.Node) { s.OriginTimeout = 4 * time.Second })
	untilHit(t, fresh, "/dav/f", loginOf("ada")...)
	o.on("", func(w http.ResponseWriter, _ *http.Request) {
		// As a throttle on logins does, for longer than a reader's patience.
		<-time.After(1500 * time.Millisecond)
		w.WriteHeader(http.StatusUnauthorized)
	})
	expired.Get("/dav/f", loginOf("ada")...).Want(401)
}

func TestGatewayAnswersForAFolderOnlyWithWhatItsOwnRequestGave(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	o.on("PROPFIND /", multistatusOf(memberAt("/share/", ""), memberAt("/share/a/", "<D:displayname>in the parent</D:displayname>"), memberAt("/share/f", "")))
	o.on("PROPFIND /a", multistatusOf(memberAt("/share/a/", "<D:displayname>by itself</D:displayname>")))
	o.on("PROPFIND /f", answering(403, ""))
	for _, n := range []*testnode.Node{o.node(""), o.node("", passthrough)} {
		for range 2 {
			wantMatch(t, "the parent", untilHit(t, n, "/dav/").Body, "in the parent")
			wantMatch(t, "the folder", n.Do("PROPFIND", "/dav/a/", "", "Depth", "0").Body, "by itself")
		}
	}
	// One user may be listed a file that they are refused.
	n := o.node("", passthrough)
	untilHit(t, n, "/dav/", loginOf("ada")...)
	n.Do("PROPFIND", "/dav/f", "", append(loginOf("ada"), "Depth", "0")...).Want(403)
}

func TestGatewayFindsHrefsHoweverATokenOrAnOriginWrapsThem(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("", withTokens)
	mine := n.As(n.NewToken(auth.Write, "/mine/"))
	for _, body := range []string{
		`<bind xmlns="DAV&#58;"><href>/share/secret</href></bind>`,
		`<é:bind xmlns:é="DAV:" xmlns:è="urn:x"><é:href>/share/secret</é:href></é:bind>`,
		`<bind xmlns="DAV:"><prop><x xmlns="urn:x"><href xmlns="DAV:">/share/secret</href></x></prop></bind>`,
		`<bind xmlns="DAV:"><href>/dav/mine/a<!-- -->/../../secret</href></bind>`,
		`<!DOCTYPE bind [<!ATTLIST href xmlns CDATA "DAV:">]><bind><href>/share/secret</href></bind>`,
	} {
		mine.Do("BIND", "/dav/mine/", body).WantError(403, tidemark.ErrForbidden)
	}
	equal(t, "requests at the origin", o.asked("BIND"), 0)

	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(w, `<D:multistatus xmlns:D="DAV:">`+memberAt("/share/secret", "")+`</D:multistatus>`)
	_ = w.Close()
	o.on("", answering(207, zipped.String(), "Content-Type", "text/xml", "Content-Encoding", "gzip"))
	mine.Do("REPORT", "/dav/mine/", "").WantError(403, tidemark.ErrForbidden)
	equal(t, "hrefs", hrefsIn(n.As(n.NewToken(auth.Read, "")).Do("REPORT", "/dav/", "").Want(207).Body), "/dav/secret")
}

func TestGatewayPassesOnXMLThatItsOwnFormWouldInflateOrImpoverish(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	n := o.node("")
	bomb := `<z:p xmlns:z="urn:` + strings.Repeat("n", 10<<10) + `">` + strings.Repeat("<z:a/>", 5000) + "</z:p>"
	for i, property := range []string{
		bomb, `<p xmlns:s="urn:s" xmlns:i="http://www.w3.org/2001/XMLSchema-instance" i:type="s:int">1</p>`,
		`</D:prop><D:responsedescription>why</D:responsedescription><D:prop>`,
	} {
		path := fmt.Sprint("/", i)
		o.on("PROPFIND "+path, multistatusOf(memberAt("/share"+path, property)))
		for range 2 {
			equal(t, "the property is as it was", strings.Contains(n.Do("PROPFIND", "/dav"+path, "", "Depth", "0").Want(207).Body, property), true)
		}
	}
	o.on("PROPFIND /de", multistatusOf(strings.Replace(memberAt("/share/de", "<p>ja</p>"), "<D:prop>", `<D:prop xml:lang="de">`, 1)))
	wantMatch(t, "the language", n.Do("PROPFIND", "/dav/de", "", "Depth", "0").Body, `<p xml:lang="de">`)

	query := `<propfind xmlns="DAV:"><prop>` + bomb + `</prop></propfind>`
	wantSource(t, n.Do("PROPFIND", "/dav/de", query, "Depth", "0").Want(207), "fwd=bypass")
}

func TestGatewayAsksForNamedPropertiesOfAnOriginThatRefusesAllprop(t *testing.T) {
	t.Parallel()
	for _, status := range []int{403, 500} {
		o := newScripted(t)
		o.on("PROPFIND", func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); bytes.Contains(body, []byte("allprop")) {
				w.WriteHeader(status)
			} else {
				multistatusOf(memberAt("/share/", ""))(w, r)
			}
		})
		o.node("").Do("PROPFIND", "/dav/", namedProperties, "Depth", "1").Want(207)
	}
}

func TestGatewayMovesACookieToItsOwnAddress(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	o.on("", answering(200, "", "Set-Cookie", "a=1; Path=/share/x; Domain=origin.test; HttpOnly", "Set-Cookie", "b=2; path=/"))
	wantHeaders(t, "the reply", o.node("", passthrough).Get("/dav/f", "X-Forwarded-Prefix", "/tm").Header, "Set-Cookie", "a=1; Path=/tm/dav/x; HttpOnly, b=2; path=/")
}

func TestGatewayGuardsTheWritesOfAUserWhoHasNeverRead(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f", "/d/a")
	n := o.node("", passthrough)
	untilHit(t, n, "/dav/d/a", loginOf("ada")...)
	// As an origin answers that could delete only some of a folder.
	o.on("DELETE", answering(405, ""))
	n.Do("DELETE", "/dav/d", "", loginOf("cy")...).Want(405)
	wantSource(t, n.Get("/dav/d/a", loginOf("ada")...), "fwd=miss")

	dying, slow := startProcess(t, "--database-url", n.Database, "--origin", o.URL, "--origin-auth", "passthrough"), newGate(t)
	dying.Do("PUT", "/dav/f", "first", loginOf("bob")...).Want(201)
	untilHit(t, n, "/dav/f", loginOf("ada")...)
	o.on("PUT", slow.before(answering(204, "")))
	write := meanwhile(t, func() testnode.Reply { return dying.Do("PUT", "/dav/f", "new", loginOf("bob")...) })
	slow.await(1)
	_ = dying.end(syscall.SIGKILL)
	write().Want(0)
	o.put("/f", "new")
	n.Get("/dav/f", loginOf("ada")...).WantValue("new")
}

func TestGatewayKeepsAListingWhateverItsFoldersSayOfThemselves(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	var free atomic.Int64
	quota := func() string {
		return fmt.Sprintf("<D:quota-available-bytes>%d</D:quota-available-bytes>", free.Add(1))
	}
	o.on("PROPFIND /", func(w http.ResponseWriter, r *http.Request) {
		multistatusOf(memberAt("/share/", quota()), memberAt("/share/a/", quota()))(w, r)
	})
	o.on("PROPFIND /a", func(w http.ResponseWriter, r *http.Request) { multistatusOf(memberAt("/share/a/", quota()))(w, r) })
	fresh, expired := o.nodes()
	untilHit(t, fresh, "/dav/")
	untilHit(t, fresh, "/dav/a/")
	wantSource(t, readDAV(fresh, "/dav/"), "hit")
	readDAV(expired, "/dav/").Want(207)
	o.server.Close()
	for _, folder := range []string{"/dav/", "/dav/a/"} {
		wantSource(t, readDAV(expired, folder).Want(207), staleIfError)
	}
}
