package integration_test

import (
	"encoding/base64"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func passthrough(s *settings.Node) { s.OriginAuth = "passthrough" }

func (c davClient) login(user, password string) davClient {
	c.always = []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))}
	return c
}

func (c davClient) as(user string) davClient { return c.login(user, passwordOf(user)) }

func calendarEvent(summary string) string {
	return strings.Join([]string{
		"BEGIN:VCALENDAR", "VERSION:2.0", "PRODID:test", "BEGIN:VEVENT", "UID:1", "DTSTAMP:20200101T000000Z",
		"DTSTART:20200102T100000Z", "SUMMARY:" + summary, "END:VEVENT", "END:VCALENDAR", "",
	}, "\r\n")
}

func TestOriginUsersGetTheirOwnAndNoMore(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		start      func(testing.TB) (string, string, func(...string))
		makeFolder string
		// refusal is the origin's status for another user's file.
		refusal int
	}{"apache": {apacheWithUsers, "MKCOL", 401}, "radicale": {radicale, "MKCALENDAR", 403}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, _, admit := c.start(t)
			a, b := twoNodes(t, origin(url), passthrough, longTTL)
			direct, first, second := directTo(t, url), through(t, a), through(t, b)
			reads := func(user string) []davRequest {
				return []davRequest{ask("GET", "/"+user+"/work/e.ics", ""), ask("PROPFIND", "/"+user+"/work/", "", "Depth", "1")}
			}
			users := map[string]string{"alice": "bob", "bob": "alice"}
			for user := range users {
				first.as(user).send(ask(c.makeFolder, "/"+user+"/work/", "")).Want(201)
				first.as(user).send(ask("PUT", "/"+user+"/work/e.ics", calendarEvent(user))).Want(201)
			}
			for user, other := range users {
				testnode.Eventually(t, "the etags are strong", func() bool {
					return !strings.Contains(direct.as(user).send(reads(user)[1]).Body, `W/"`)
				})
				refuse := func(node davClient, r davRequest) {
					node.as(other).send(r).Want(c.refusal)
					challenge := direct.send(r).Want(401).Header.Get("WWW-Authenticate")
					for _, stranger := range []davClient{node, node.login(user, "wrong"), node.login(user, passwordOf(other))} {
						equal(t, "the challenge", stranger.send(r).Want(401).Header.Get("WWW-Authenticate"), challenge)
					}
				}
				for _, r := range reads(user) {
					refuse(first, r)
					wanted := direct.as(user).send(r)
					equal(t, "the origin serves the owner", wanted.Status/100, 2)
					agree(t, "cold", r, direct, wanted, first, first.as(user).send(r))
					warm := second.as(user).send(r)
					agree(t, "on the second node", r, direct, wanted, second, warm)
					equal(t, "a hit on the second node for "+r.String(), isHit(warm), true)
					refuse(first, r)
					refuse(second, r)
				}
				refuse(first, ask("DELETE", "/"+user+"/work/e.ics", ""))
				equal(t, "the password is logged", strings.Contains(a.Log()+b.Log(), passwordOf(user)), false)
			}

			const ttl = 300 * time.Millisecond
			brief := through(t, testnode.Start(t, a.Database, origin(url), passthrough, func(s *settings.Node) { s.OriginTTL = ttl }))
			brief.as("bob").send(reads("bob")[0]).Want(200)
			brief.as("bob").send(reads("bob")[1]).Want(207)
			admit("alice")
			expiry := time.Now().Add(ttl)
			testnode.Eventually(t, "the TTL has passed", func() bool { return time.Now().After(expiry) })
			for _, r := range reads("bob") {
				brief.as("bob").send(r).Want(401)
			}
			brief.as("alice").send(reads("alice")[0]).Want(200)
		})
	}
}

func TestOriginUsersSeeEachOthersWritesAtOnce(t *testing.T) {
	t.Parallel()
	url, _, _ := apacheWithUsers(t)
	a, b := twoNodes(t, origin(url), passthrough, longTTL)
	alice, bob := through(t, a).as("alice"), through(t, b).as("bob")
	get, list := ask("GET", "/both/f", ""), ask("PROPFIND", "/both/", "", "Depth", "1")
	listed := func(c davClient) bool { return strings.Contains(c.send(list).Want(207).Body, "/dav/both/f<") }

	bob.send(get).Want(404)
	equal(t, "listed at first", listed(bob), false)
	alice.send(ask("PUT", "/both/f", "alice's")).Want(201)
	bob.send(get).WantValue("alice's")
	equal(t, "listed once written", listed(bob), true)

	testnode.Eventually(t, "alice has it cached", func() bool { return isHit(alice.send(get).WantValue("alice's")) || t.Failed() })
	bob.send(ask("PUT", "/both/f", "bob's")).Want(204)
	alice.send(get).WantValue("bob's")

	alice.send(ask("MOVE", "/both/f", "", "Destination", "{url}/alice/f")).Want(201)
	bob.send(get).Want(404)
	equal(t, "listed once moved", listed(bob), false)
}

func TestOriginUsersKeepCalendars(t *testing.T) {
	t.Parallel()
	const namespaces, wanted = ` xmlns="DAV:" xmlns:C="urn:ietf:params:xml:ns:caldav"`, `<prop><getetag/><C:calendar-data/></prop>`
	url, _, _ := radicale(t)
	n := testnode.New(t, origin(url), passthrough, longTTL)
	for _, user := range []string{"alice", "bob"} {
		direct, gateway, home := directTo(t, url).as(user), through(t, n).as(user), "/"+user+"/"
		// finds returns the body of a multistatus that is as the origin's, and has a fact that begins so.
		finds := func(r davRequest, fact string) string {
			t.Helper()
			// Radicale's first read of a folder writes to it, and so changes its time.
			direct.send(r)
			reply := gateway.send(r)
			agree(t, user, r, direct, direct.send(r), gateway, reply)
			if facts, _ := gateway.meaning(reply.Body); !slices.ContainsFunc(facts, func(f string) bool { return strings.HasPrefix(f, fact) }) {
				t.Errorf("%v: no %q in %.200q", r, fact, facts)
			}
			return reply.Body
		}
		for range 2 {
			finds(ask("PROPFIND", "/", `<propfind`+namespaces+`><prop><current-user-principal/></prop></propfind>`, "Depth", "0"), "~ current-user-principal(href(~"+home+"))")
			finds(ask("PROPFIND", home, `<propfind`+namespaces+`><prop><C:calendar-home-set/></prop></propfind>`, "Depth", "0"),
				"~/"+user+" urn:ietf:params:xml:ns:caldavcalendar-home-set(href(~"+home+"))")
		}
		calendar, event, list := home+"work/", home+"work/an%20event.ics", ask("PROPFIND", home, "", "Depth", "1")
		finds(list, "~/"+user)
		gateway.send(ask("MKCALENDAR", calendar, `<C:mkcalendar`+namespaces+`><set><prop><displayname>Work</displayname></prop></set></C:mkcalendar>`)).Want(201)
		finds(list, "~"+home+"work displayname(Work)")
		gateway.send(ask("PUT", event, calendarEvent(user), "Content-Type", "text/calendar", "If-None-Match", "*")).Want(201)

		found := "~" + calendar + "an event.ics "
		finds(ask("REPORT", calendar, `<C:calendar-query`+namespaces+`>`+wanted+`<C:filter><C:comp-filter name="VCALENDAR"/></C:filter></C:calendar-query>`, "Depth", "1"), found+"getetag(")
		finds(ask("REPORT", calendar, `<C:calendar-multiget`+namespaces+`>`+wanted+`<href>{root}`+event+`</href><href>{root}`+calendar+`none.ics</href></C:calendar-multiget>`), found+"getetag(")
		changes := func(token string) davRequest {
			return ask("REPORT", calendar, `<sync-collection xmlns="DAV:"><sync-token>`+token+`</sync-token><sync-level>1</sync-level><prop><getetag/></prop></sync-collection>`)
		}
		token := regexp.MustCompile(`http://radicale.org/ns/sync/\w+`).FindString(finds(changes(""), found+"getetag("))
		gateway.send(ask("DELETE", event, "")).Want(200)
		finds(changes(token), found+"status(404)")
	}
}
