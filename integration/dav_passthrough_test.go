package integration_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// loginOf returns the header of a user, whose password is the name and "-hunter2".
func loginOf(user string) []string {
	return []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+user+"-hunter2"))}
}

// admit has the origin refuse all but some users, and show each the files given.
func (o *scripted) admit(homes map[string]http.Handler) {
	o.on("", func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); homes[user] != nil && password == user+"-hunter2" {
			homes[user].ServeHTTP(w, r)
		} else {
			answering(401, "who?", "WWW-Authenticate", `Basic realm="origin"`)(w, r)
		}
	})
}

func TestGatewayGivesEachUserTheirOwnFileAtOnePath(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"none", "token"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			o := newScripted(t)
			o.admit(map[string]http.Handler{"ada": newShare(), "bob": newShare(), "cy": newShare()})
			n := o.node("", passthrough, func(s *settings.Node) { s.Auth = mode })
			for _, user := range []string{"ada", "bob"} {
				n.Do("PUT", "/dav/f", "of "+user, loginOf(user)...).Want(201)
				n.Do("PUT", "/dav/"+user, "", loginOf(user)...).Want(201)
			}
			untilHit(t, n, "/dav/f", loginOf("cy")...).Want(404)
			for _, user := range []string{"ada", "bob", "ada"} {
				n.Get("/dav/f", loginOf(user)...).WantValue("of " + user)
				untilHit(t, n, "/dav/f", loginOf(user)...).WantValue("of " + user)
				equal(t, "the listing", hrefsIn(untilHit(t, n, "/dav/", loginOf(user)...).Body), "/dav/ /dav/"+user+" /dav/f")
				equal(t, "the children", testnode.Decode[wire.Resource](n.Get("/v1/resources/%2F", loginOf(user)...)).Children, []string{user, "f"})
			}
			wrongPassword := []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte("ada:wrong"))}
			for _, login := range [][]string{nil, loginOf("eve"), wrongPassword} {
				for _, path := range []string{"/dav/f", "/dav/", "/v1/resources/f"} {
					wantHeaders(t, path, readDAV(n, path, login...).Want(401).Header, "WWW-Authenticate", `Basic realm="origin"`)
				}
			}
			if mode == "token" {
				n.Get("/v1/status", loginOf("ada")...).Want(401)
			}
		})
	}
}

func TestGatewayFetchesApartForUsersWhoAskAtOnce(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	n, slow := o.node("", passthrough), newGate(t)
	o.admit(map[string]http.Handler{"ada": slow.before(o.files)})
	ada := meanwhile(t, func() testnode.Reply { return n.Get("/dav/f", loginOf("ada")...) })
	slow.await(1)
	n.Get("/dav/f", loginOf("eve")...).Want(401)
	slow.open()
	ada().WantValue("old")
}

func TestGatewayInvalidatesForAllUsersWhatOneWrites(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/d/f")
	o.admit(map[string]http.Handler{"ada": o.files, "bob": o.files})
	a := o.node("", passthrough)
	b, ada, bob := o.node(a.Database, passthrough), loginOf("ada"), loginOf("bob")
	untilHit(t, a, "/dav/d/f", bob...)
	untilHit(t, a, "/dav/d/", bob...)
	a.Do("PUT", "/dav/d/f", "refused", loginOf("eve")...).Want(401)
	wantSource(t, b.Get("/dav/d/f", bob...).WantValue("old"), "hit")

	a.Do("PUT", "/dav/d/f", "newer", ada...).Want(201)
	wantMatch(t, "the length in the listing", readDAV(b, "/dav/d/", bob...).Body, ">5<")
	untilHit(t, b, "/dav/d/f", bob...).WantValue("newer")
	a.Do("MOVE", "/dav/d/", "", append(ada, "Destination", "/dav/e/")...).Want(201)
	b.Get("/dav/d/f", bob...).Want(404)
}

func TestGatewayNeitherStoresNorLogsACredential(t *testing.T) {
	t.Parallel()
	o := newScripted(t)
	o.admit(map[string]http.Handler{"ada": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Vary", "Authorization, Cookie")
		o.files.ServeHTTP(w, r)
	})})
	n, ada := o.node("", passthrough), append(loginOf("ada"), "Cookie", "session=hunter2")
	n.Do("PUT", "/dav/f", "CONTENT", ada...).Want(201)
	untilHit(t, n, "/dav/f", ada...)
	untilHit(t, n, "/dav/", ada...)
	n.Get("/dav/f", loginOf("eve")...).Want(401)
	o.server.Close()
	n.Get("/dav/g", ada...).Want(502)
	n.Do("PUT", "/dav/g", "", ada...).Want(502)
	shown := n.Get("/metrics").Body
	n.Stop()
	equal(t, "the search finds what is stored", databaseHolds(t, n.Database, "CONTENT"), true)
	for _, secret := range []string{"hunter2", strings.Fields(ada[1])[1], strings.Fields(loginOf("eve")[1])[1]} {
		equal(t, secret+" is stored", databaseHolds(t, n.Database, secret), false)
		equal(t, secret+" is in the log or the metrics", strings.Contains(n.Log()+shown, secret), false)
	}
}

func TestGatewayAdmitsInAnOutageOnlyWhomTheOriginLastAccepted(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f", "/g")
	o.admit(map[string]http.Handler{"ada": o.files, "bob": o.files})
	fresh, expired := o.nodes(passthrough)
	paths := []string{"/dav/", "/dav/f", "/dav/g"}
	for _, path := range paths {
		untilHit(t, fresh, path, loginOf("ada")...)
		untilHit(t, fresh, path, loginOf("bob")...)
	}
	o.admit(map[string]http.Handler{"ada": o.files})
	expired.Get("/dav/g", loginOf("bob")...).Want(401)

	o.on("", answering(503, "down"))
	// What the origin told one node binds a node that was not there to hear it.
	later := o.node(fresh.Database, passthrough, func(s *settings.Node) { s.OriginTTL = 1 })
	for _, n := range []*testnode.Node{expired, later} {
		for _, path := range paths {
			wantSource(t, readDAV(n, path, loginOf("ada")...), staleIfError)
			for user, login := range map[string][]string{"withdrawn": loginOf("bob"), "unknown": loginOf("eve"), "anonymous": nil} {
				if status := readDAV(n, path, login...).Status; status != 503 && status != 401 {
					t.Errorf("%s for the %s user: got %d", path, user, status)
				}
			}
		}
	}
}

func TestGatewayGivesACookieOnlyToTheRequestThatCausedIt(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/f")
	o.admit(map[string]http.Handler{"ada": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Set-Cookie", "session=CRUMB")
		o.files.ServeHTTP(w, r)
	})})
	n := o.node("", passthrough)
	for _, path := range []string{"/dav/f", "/dav/"} {
		wantHeaders(t, "a miss of "+path, readDAV(n, path, loginOf("ada")...).Header, "Set-Cookie", "session=CRUMB")
		wantHeaders(t, "a hit of "+path, untilHit(t, n, path, loginOf("ada")...).Header, "Set-Cookie", "")
	}
	equal(t, "the cookie is stored", databaseHolds(t, n.Database, "CRUMB"), false)
}

func TestGatewayRefusesToStartWithItsOwnUserAndEachCallers(t *testing.T) {
	t.Parallel()
	o, database := newScripted(t), pgtest.NewDatabase(t)
	for mention, option := range map[string]testnode.Option{
		"--origin-user": func(s *settings.Node) { s.OriginUser, s.OriginPassword = "node", "hunter2" },
		"--origin":      origin(strings.Replace(o.URL, "//", "//node:hunter2@", 1)),
		"--origin-auth": func(s *settings.Node) { s.OriginAuth = "pass-through" },
	} {
		_, err := testnode.TryStart(t, database, origin(o.URL), passthrough, option)
		if err == nil || !strings.Contains(err.Error(), mention) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want a refusal that mentions %s", err, mention)
		}
	}
}

// usersMark begins the id of every entry that belongs to a user.
const usersMark = "\U0010FFFF"

func TestGatewayShowsUsersEntriesToAdminsAlone(t *testing.T) {
	t.Parallel()
	o := newScripted(t, "/SECRET/SECRET-gone")
	o.admit(map[string]http.Handler{"ada": o.files})
	n, ada := o.node("", passthrough, withTokens), loginOf("ada")
	admin := n.As(n.NewToken(auth.Admin, ""))
	// With entries of its own before them, a caller's pages end next to the users'.
	admin.Do("PUT", "/v1/cache/bodies/public?etag=1", "x").Want(200)
	admin.Do("PUT", "/v1/cache/children/public", `{"names":[]}`).Want(200)
	live := n.As(n.NewToken(auth.Read, "")).Subscribe(everyCache)

	untilHit(t, n, "/dav/SECRET/SECRET-gone", ada...)
	n.Do("DELETE", "/dav/SECRET/SECRET-gone", "", ada...).Want(204)
	n.Do("PUT", "/dav/SECRET/SECRET-file", "SECRET-content", ada...).Want(201)
	untilHit(t, n, "/dav/SECRET/", ada...)
	untilHit(t, n, "/dav/SECRET/SECRET-file", ada...)
	wantNothingOfUsers(t, "a live stream", toJSON(live.Sync()))

	entries := map[string]wire.CacheEntry{}
	for _, kind := range []string{"bodies", "properties", "children"} {
		for _, entry := range testnode.Decode[wire.CacheListing](admin.Get("/v1/cache/" + kind + "?prefix=" + url.QueryEscape(usersMark))).Entries {
			entries[kind] = entry
		}
	}
	equal(t, "an admin lists a user's body", strings.HasPrefix(string(entries["bodies"].ID), usersMark), true)

	log := tids(admin.Subscribe("since=0&" + everyCache).Sync())
	bare, open := testnode.Start(t, n.Database, withTokens), testnode.Start(t, n.Database)
	reader, writer := n.NewToken(auth.Read, ""), n.NewToken(auth.Write, "")
	for who, c := range map[string]testnode.Client{
		"a reader": n.As(reader), "a writer": n.As(writer), "a writer on a node with no origin": bare.As(writer),
		"anyone on an open node": open.Client, "anyone on an open gateway": o.node(n.Database, passthrough).Client,
	} {
		wantNoUsersListed(t, who, c, log)
		for kind, entry := range entries {
			wantEntryOutOfReach(t, who, c, kind, entry)
		}
	}
	wantSource(t, n.Get("/dav/SECRET/SECRET-file", ada...).WantValue("SECRET-content"), "hit")
}

const everyCache = "space=bodies&space=properties&space=children"

func wantNothingOfUsers(t *testing.T, where, text string) {
	t.Helper()
	// Case is ignored, since a path may be stored folded.
	if strings.Contains(strings.ToUpper(text), "SECRET") {
		t.Errorf("%s shows %.400s", where, text)
	}
}

func wantNoUsersListed(t *testing.T, who string, c testnode.Client, log []tidemark.TID) {
	t.Helper()
	prefix := "prefix=" + url.QueryEscape(usersMark)
	paths := []string{"/v1/transactions", "/v1/transactions?" + prefix, "/v1/objects", "/v1/cache/stats", "/metrics",
		since(0) + "&wait=1s&" + everyCache, since(0) + "&" + everyCache + "&" + prefix}
	for _, tid := range log {
		paths = append(paths, "/v1/transactions/"+tid.String())
	}
	for _, kind := range []string{"bodies", "properties", "children"} {
		paths = append(paths, "/v1/cache/"+kind+"?include_deleted=true&"+prefix)
		for cursor := ""; ; {
			page := testnode.Decode[wire.CacheListing](c.Get("/v1/cache/" + kind + "?include_deleted=true&limit=1" + cursor))
			inCursor, _ := base64.RawURLEncoding.DecodeString(page.NextCursor)
			wantNothingOfUsers(t, who+": a page of "+kind, toJSON(page)+string(inCursor))
			if cursor = "&cursor=" + page.NextCursor; page.NextCursor == "" {
				break
			}
		}
	}
	for _, path := range paths {
		wantNothingOfUsers(t, who+": "+path, c.Get(path).Body)
	}
	wantNothingOfUsers(t, who+": a websocket", toJSON(c.Subscribe("since=0&"+everyCache).Sync()))
	wantNothingOfUsers(t, who+": events", c.Get(streamPath+"?since=0&"+everyCache, "Tidemark-Brief", "1").Want(200).Body)
}

func wantEntryOutOfReach(t *testing.T, who string, c testnode.Client, kind string, entry wire.CacheEntry) {
	t.Helper()
	verify := func(tid tidemark.TID) string {
		reply := c.Post("/v1/verify", fmt.Sprintf(`{"space":%q,"entries":[{"key":%s,"tid":%d}]}`, kind, toJSON(entry.ID), tid))
		return fmt.Sprint(reply.Status, strings.Contains(reply.Body, `"stale":[]`))
	}
	equal(t, who+": verifying the right tid and a wrong one", verify(entry.TID), verify(entry.TID-1))
	path := "/v1/cache/" + kind + "/" + url.PathEscape(string(entry.ID))
	forged := map[string][2]string{"bodies": {"?etag=1", "forged"}, "properties": {"", `{"properties":{}}`}, "children": {"", `{"names":[]}`}}[kind]
	for method, reply := range map[string]testnode.Reply{
		"GET": c.Get(path), "PUT": c.Do("PUT", path+forged[0], forged[1]), "PATCH": c.Do("PATCH", path, "{}"), "DELETE": c.Do("DELETE", path, ""),
	} {
		if reply.Status/100 != 4 {
			t.Errorf("%s: %s of a user's %s: got %d %.200s", who, method, kind, reply.Status, reply.Body)
		}
	}
}
