package integration_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func grant(c testnode.Client, ttl string) string {
	return testnode.Decode[wire.Lease](c.Post("/v1/leases", `{"ttl":"`+ttl+`"}`).Want(201)).ID
}

func renew(c testnode.Client, id string) testnode.Reply { return c.Post("/v1/leases/"+id+"/renew", "") }

func putUnder(c testnode.Client, key, id string) testnode.Reply {
	return c.Do("PUT", testnode.Object(key)+"?lease="+id, "x")
}

// writesUnder is the body of a commit that writes keys, each with a field such as "ttl":"1s".
func writesUnder(field string, keys ...string) string {
	writes := make([]string, len(keys))
	for i, key := range keys {
		writes[i] = fmt.Sprintf(`{"key":%q,"text":"x",%s}`, key, field)
	}
	return `{"writes":[` + strings.Join(writes, ",") + `]}`
}

func leaseField(id string) string { return `"lease":"` + id + `"` }

func keysOf(c testnode.Client, id string) string {
	return fmt.Sprint(testnode.Decode[wire.LeaseWithKeys](c.Get("/v1/leases/" + id)).Keys)
}

// awaitDeletion returns the tid that deleted a key.
func awaitDeletion(t testing.TB, c testnode.Client, key string) (tid tidemark.TID) {
	t.Helper()
	testnode.Eventually(t, key+" is deleted", func() bool {
		r := c.Get(testnode.Object(key))
		tid = r.HeaderTID(wire.HeaderTID)
		return r.Status == 404
	})
	return tid
}

func wantEnded(c testnode.Client, id string) {
	for _, r := range []testnode.Reply{
		c.Get("/v1/leases/" + id), renew(c, id), c.Do("DELETE", "/v1/leases/"+id, ""), putUnder(c, "late", id),
		c.Post("/v1/commit", writesUnder(leaseField(id), "late")), c.Post("/v1/prepared", writesUnder(leaseField(id), "late")),
	} {
		r.WantError(410, tidemark.ErrLeaseEnded)
	}
	c.Get("/v1/objects/late").WantError(404, tidemark.ErrNotFound)
}

func TestExpiryIsOneLoggedDeletionThatEverySubscriberAndCacheSees(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	stream, id := b.Subscribe(""), grant(a.Client, "2s")
	written := a.Post("/v1/commit", writesUnder(leaseField(id), "b", "a", "kept", "deleted", "moved")).TID()
	a.Put("kept", "for ever")
	a.Do("DELETE", "/v1/objects/deleted", "").Want(200)
	last := putUnder(a.Client, "moved", grant(a.Client, "1h")).TID()
	equal(t, "its keys", keysOf(b.Client, id), "[a b]")
	for _, n := range []*testnode.Node{a, b} {
		equal(t, "the lease of a load", n.Get("/v1/objects/a").Header.Get(wire.HeaderLease), id)
	}
	renewed := testnode.Decode[wire.Lease](renew(b.Client, id))
	equal(t, "the log after a renewal", lastTID(a), last)

	ended := awaitDeletion(t, a.Client, "a")
	equal(t, "it came early", ended.Time().Before(renewed.ExpiresAt), false)
	heard := stream.Sync()
	equal(t, "what followed", heard[4:], []tidemark.Transaction{{TID: ended, Changes: []tidemark.Change{
		{Space: tidemark.Objects, Key: "a", Deleted: true}, {Space: tidemark.Objects, Key: "b", Deleted: true},
	}}})
	b.Get("/v1/objects/a?consistency=relaxed").WantError(404, tidemark.ErrDeleted)
	b.Get("/v1/objects/a?before=" + ended.String()).WantValue("x")
	b.Get("/v1/objects/kept").WantValue("for ever")
	b.Get("/v1/objects/moved").Want(200)
	history := testnode.Decode[wire.History](b.Get("/v1/history/a")).Revisions
	equal(t, "history", fmt.Sprint(history[0].Description, history[1].TID, history[1].Lease), fmt.Sprint("lease "+id+" expired", written, id))
	wantEnded(b.Client, id)
	testnode.Eventually(t, "one node has counted it, and one lease is left", func() bool {
		both := a.Get("/metrics").Body + b.Get("/metrics").Body
		return strings.Count(both, "\ntidemark_lease_expiries_total 1\n") == 1 && strings.Count(both, "\ntidemark_leases 1\n") == 2
	})

	undo(a.Client, ended).Want(200)
	equal(t, "the lease of a key whose expiry is undone", b.Get("/v1/objects/a").WantValue("x").Header.Get(wire.HeaderLease), "")
	wantEnded(a.Client, id)
}

func TestKeysWithATTLEndUnlessWrittenAgain(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	long := testnode.Decode[wire.Written](n.Do("PUT", "/v1/objects/long?ttl=1h", "x"))
	written := n.Post("/v1/commit", writesUnder(`"ttl":"2s"`, "a", "b", "kept", "prolonged")).TID()
	n.Put("kept", "x")
	n.Do("PUT", "/v1/objects/prolonged?ttl=1h", "x").Want(200)

	for _, leases := range [][]wire.Listed{
		testnode.Decode[wire.ValueListing](n.Get("/v1/objects?prefix=long")).Objects,
		testnode.Decode[wire.ValueListing](n.Get("/v1/objects?prefix=long&values=true&order=desc")).Objects,
		testnode.Decode[wire.ValueListing](n.Post("/v1/load", `{"keys":["long"]}`)).Objects,
	} {
		equal(t, "the lease that is told", leases[0].Lease, long.Lease)
	}
	shown := testnode.Decode[wire.LeaseWithKeys](n.Get("/v1/leases/" + long.Lease))
	equal(t, "its lease", fmt.Sprint(shown.Keys, shown.Renewable, time.Duration(shown.TTL)), "[long] false 1h0m0s")
	equal(t, "it ends after its ttl", shown.ExpiresAt.Sub(long.TID.Time()).Truncate(time.Minute), time.Hour)
	renew(n.Client, long.Lease).WantError(400, tidemark.ErrInvalidRequest, "write the key again")
	putUnder(n.Client, "long", long.Lease).Want(200)

	ended := awaitDeletion(t, n.Client, "a")
	equal(t, "it came early", ended.Time().Sub(written.Time()) < 2*time.Second, false)
	equal(t, "the other key of the commit", awaitDeletion(t, n.Client, "b"), ended)
	equal(t, "keys left", listKeys(n.Client, "", func() {}), []string{"kept", "long", "prolonged"})

	for range 20 {
		n.Do("PUT", "/v1/objects/long?ttl=1h", "x").Want(200)
	}
	equal(t, "leases and keys on record", [2]int{count(t, n.Database, "key_leases"), count(t, n.Database, "leased_keys")}, [2]int{2, 2})
}

func TestRevocationDeletesTheKeysAtOnceAndRepeatsAreAnsweredAlike(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	first := a.Post("/v1/leases", `{"ttl":"1h"}`, wire.HeaderIdempotencyKey, "grant").Want(201)
	equal(t, "a repeated grant", b.Post("/v1/leases", `{"ttl":"60m"}`, wire.HeaderIdempotencyKey, "grant").Body, first.Body)
	b.Post("/v1/leases", `{"ttl":"2h"}`, wire.HeaderIdempotencyKey, "grant").WantError(422, tidemark.ErrIdempotencyMismatch)
	path, id := first.Header.Get("Location"), testnode.Decode[wire.Lease](first).ID
	equal(t, "its keys", keysOf(b.Client, id), "[]")

	written := a.Post("/v1/commit", writesUnder(leaseField(id), "a", "b"), wire.HeaderIdempotencyKey, "write").TID()
	for _, other := range []string{`"ttl":"1h"`, `"content_type":""`} {
		a.Post("/v1/commit", writesUnder(other, "a", "b"), wire.HeaderIdempotencyKey, "write").WantError(422, tidemark.ErrIdempotencyMismatch)
	}
	b.Get("/v1/objects/a").Want(200)
	revoked := b.Do("DELETE", path, "", wire.HeaderIdempotencyKey, "revoke").TID()
	equal(t, "the deletion", b.Get("/v1/objects/a?consistency=relaxed").Want(404).HeaderTID(wire.HeaderTID), revoked)
	last := a.Put("other", "x")
	equal(t, "a repeated revocation", a.Do("DELETE", path, "", wire.HeaderIdempotencyKey, "revoke").TID(), revoked)
	equal(t, "a repeated write", a.Post("/v1/commit", writesUnder(leaseField(id), "a", "b"), wire.HeaderIdempotencyKey, "write").TID(), written)
	wantEnded(a.Client, id)
	equal(t, "keys left", listKeys(a.Client, "", func() {}), []string{"other"})
	equal(t, "a lease without keys", a.Do("DELETE", "/v1/leases/"+grant(a.Client, "1h"), "").TID(), last)
	for _, never := range []string{"L1-AAAA", "1-1000", "-1000", "nonsense", "%00", "%ff'"} {
		wantEnded(a.Client, never)
	}
}

func TestLeaseRequestsAreReadAsPeopleTypeThemOrRefused(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for typed, want := range map[string]string{"1s": "1s", " 30 s ": "30s", "1h 30m": "1h30m0s", "1d12h": "36h0m0s", "365d": "8760h0m0s", "1.0001s": "1.001s"} {
		equal(t, typed, testnode.Decode[struct{ TTL string }](n.Post("/v1/leases", `{"ttl":"`+typed+`"}`)).TTL, want)
	}
	for _, ttl := range []string{"", "0", "0s", "30", "999ms", "-5s", "366d", "8761h", "1 5s", "soon", "99999999999h"} {
		n.Post("/v1/leases", `{"ttl":"`+ttl+`"}`).WantError(400, tidemark.ErrInvalidRequest, "ttl", "1s to 365d")
		n.Post("/v1/commit", writesUnder(`"ttl":"`+ttl+`"`, "k")).WantError(400, tidemark.ErrInvalidRequest, "ttl", "1s to 365d")
		n.Do("PUT", "/v1/objects/k?ttl="+strings.ReplaceAll(ttl, " ", "+"), "x").WantError(400, tidemark.ErrInvalidRequest, "ttl", "1s to 365d")
	}
	id := grant(n.Client, "1h")
	for request, mention := range map[string]string{
		`POST /v1/leases {"ttl":30}`:                                             "unit",
		`POST /v1/renewals {}`:                                                   `"ids" is missing`,
		`POST /v1/leases {}`:                                                     `"ttl" is missing`,
		`POST /v1/leases/` + id + `/renew {"ttl":"1s"}`:                          `unknown field "ttl"`,
		`PUT /v1/objects/k?lease= x`:                                             "empty",
		`PUT /v1/objects/k?ttl=1s&lease=` + id + ` x`:                            "both",
		`DELETE /v1/objects/k?ttl=1s `:                                           "unknown query parameter",
		`POST /v1/commit ` + writesUnder(`"lease":""`, "k"):                      "empty",
		`POST /v1/commit {"writes":[{"key":"k","delete":true,"ttl":"1s"}]}`:      "only the value",
		`POST /v1/commit {"writes":[{"prefix":"k","delete":true,"lease":"L1"}]}`: "nothing else",
	} {
		send(n.Client, request).WantError(400, tidemark.ErrInvalidRequest, mention)
	}
	equal(t, "the log", lastTID(n), 0)
	n.Post("/v1/leases/"+id+"/renew", "{}").Want(200)
	putUnder(n.Client, "k", id+"%0D%0A").Want(201)
}

func TestPrefixBindsLeases(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, withTokens)
	all, team, reader := n.As(n.NewToken(auth.Write, "")), n.As(n.NewToken(auth.Write, "team/")), n.As(n.NewToken(auth.Read, "team/"))
	wide, own := grant(all, "1h"), grant(team, "1h")
	putUnder(all, "team/wide", wide).Want(201)
	timed := testnode.Decode[wire.Written](all.Do("PUT", "/v1/objects/secret?ttl=1h", "x")).Lease
	narrower := n.As(n.NewToken(auth.Write, "team/a"))
	for id, c := range map[string]testnode.Client{wide: team, timed: team, own: narrower} {
		for _, r := range []testnode.Reply{c.Get("/v1/leases/" + id), renew(c, id), c.Do("DELETE", "/v1/leases/"+id, ""), putUnder(c, "team/a", id)} {
			r.WantError(403, tidemark.ErrForbidden, "outside the caller's prefix")
		}
	}
	// Its maker could otherwise read that key's name, and delete it.
	putUnder(all, "secret", own).WantError(403, tidemark.ErrForbidden, "no key outside")
	putUnder(all, "team/given", own).Want(201)
	each := testnode.Decode[wire.RenewalResults](team.Post("/v1/renewals", toJSON(wire.Renewals{IDs: []string{wide, own, "never", own}}))).Results
	equal(t, "several renewals", fmt.Sprint(each[0].Error.Code, each[1].Error, each[2].Error.Code, each[3].ExpiresAt.After(time.Now())),
		fmt.Sprint(tidemark.ErrForbidden, nil, tidemark.ErrLeaseEnded, true))
	renew(all, own).Want(200)
	equal(t, "a reader's view", keysOf(reader, own), "[team/given]")

	voted := vote(team, writesUnder(`"ttl":"1h"`, "team/voted"))
	all.Post(voted+"/commit", "").Want(200)
	equal(t, "the lease of a vote's ttl", keysOf(team, team.Get("/v1/objects/team/voted").Header.Get(wire.HeaderLease)), "[team/voted]")
	revoked := team.Do("DELETE", "/v1/leases/"+own, "").TID()
	equal(t, "who revoked it is logged", testnode.Decode[wire.LogEntry](team.Get("/v1/transactions/"+revoked.String())).Identity != "", true)
}

func TestLeasesAndTheirKeysAreLimited(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, func(s *settings.Node) { s.MaxLeases, s.MaxKeys = 3, 4 })
	rush := func(want int, try func(c testnode.Client, i int) testnode.Reply, status int, code tidemark.Code, flag string) {
		var rivals sync.WaitGroup
		won := make(chan bool, 20)
		for i := range cap(won) {
			rivals.Go(func() {
				if r := try([]*testnode.Node{a, b}[i%2].Client, i); r.Status == 201 {
					won <- true
				} else {
					r.WantError(status, code, flag)
				}
			})
		}
		rivals.Wait()
		equal(t, "admitted under "+flag, len(won), want)
	}
	id := grant(a.Client, "1h")
	rush(2, func(c testnode.Client, _ int) testnode.Reply { return c.Post("/v1/leases", `{"ttl":"1h"}`) }, 429, tidemark.ErrTooManyLeases, "--max-leases")
	a.Do("PUT", "/v1/objects/timed?ttl=1h", "x").Want(201)

	// Keys that have left take no room, and those of a vote do.
	for i := range 10 {
		putUnder(a.Client, fmt.Sprint("left", i), id).Want(201)
		a.Put(fmt.Sprint("left", i), "x")
	}
	putUnder(a.Client, "first", id).Want(201)
	voted := vote(a.Client, writesUnder(leaseField(id), "voted"))
	rush(2, func(c testnode.Client, i int) testnode.Reply { return putUnder(c, fmt.Sprint("k", i), id) }, 400, tidemark.ErrInvalidRequest, "--max-keys")
	b.Post(voted+"/commit", "").Want(200)
	putUnder(a.Client, "first", id).Want(200)
	a.Post("/v1/commit", `{"writes":[{"key":"first","delete":true},{"key":"instead","text":"x",`+leaseField(id)+`}]}`).Want(200)
	revoked := a.Do("DELETE", "/v1/leases/"+id, "").TID()
	equal(t, "keys deleted", len(testnode.Decode[wire.LogEntry](a.Get("/v1/transactions/"+revoked.String())).Changes), 4)

	putUnder(a.Client, "brief", grant(a.Client, "2s")).Want(201)
	awaitDeletion(t, a.Client, "brief")
	grant(b.Client, "1h")
}

func TestVoteStaysTrueWhileOtherExpiriesGoOn(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	id := grant(n.Client, "2s")
	leased := n.Post("/v1/commit", writesUnder(leaseField(id), "read", "sibling")).TID()
	timed := n.Post("/v1/commit", writesUnder(`"ttl":"2s"`, "written", "range/a", "free")).TID()
	voted := vote(n.Client, fmt.Sprintf(`{"reads":[{"key":"read","tid":%d}],"ranges":[{"prefix":"range/","as_of":%d}],"writes":[{"key":"written","text":"kept"}]}`, leased, timed))
	late := grant(n.Client, "2s")
	outlived := vote(n.Client, `{"writes":[{"key":"late","text":"x",`+leaseField(late)+`},{"key":"timed","text":"x","ttl":"1s"}]}`)
	n.Do("PUT", "/v1/objects/later?ttl=2200ms", "x").Want(201)

	awaitDeletion(t, n.Client, "free")
	awaitDeletion(t, n.Client, "later")
	testnode.Eventually(t, "both leases have ended", func() bool {
		return n.Get("/v1/leases/"+id).Status == 410 && n.Get("/v1/leases/"+late).Status == 410
	})
	wantEnded(n.Client, id)
	equal(t, "keys left", listKeys(n.Client, "", func() {}), []string{"range/a", "read", "sibling", "written"})

	// New votes wait for the expiry, or they could keep a dead holder's lock for ever.
	impatient := testnode.Start(t, n.Database, timeout(10*time.Millisecond))
	impatient.Post("/v1/prepared", fmt.Sprintf(`{"reads":[{"key":"sibling","tid":%d}]}`, leased)).WantError(503, tidemark.ErrLocked)
	impatient.Post("/v1/prepared", fmt.Sprintf(`{"ranges":[{"prefix":"range/","as_of":%d}]}`, timed)).WantError(503, tidemark.ErrLocked)

	finished := n.Post(voted+"/commit", "").TID()
	ended := awaitDeletion(t, n.Client, "read")
	equal(t, "the lease ended whole, after the vote", ended > finished && awaitDeletion(t, n.Client, "sibling") == ended, true)
	awaitDeletion(t, n.Client, "range/a")

	finished = n.Post(outlived+"/commit", "").TID()
	equal(t, "a key whose lease ended before its finish is written, then deleted", awaitDeletion(t, n.Client, "late") > finished, true)
	equal(t, "a ttl runs from the finish", awaitDeletion(t, n.Client, "timed").Time().Sub(finished.Time()) >= time.Second, true)
	n.Get("/v1/objects/written").WantValue("kept")
	testnode.Eventually(t, "nothing is left on record", func() bool {
		return count(t, n.Database, "key_leases")+count(t, n.Database, "leased_keys")+count(t, n.Database, "prepared_leases") == 0
	})

	id = grant(n.Client, "1h")
	voted = vote(n.Client, fmt.Sprintf(`{"reads":[{"key":"read","tid":%d}]}`, putUnder(n.Client, "read", id).TID()))
	impatient.Do("DELETE", "/v1/leases/"+id, "").WantError(503, tidemark.ErrLocked)
	renew(n.Client, id).Want(200)
	n.Do("DELETE", voted, "").Want(200)
	impatient.Do("DELETE", "/v1/leases/"+id, "").Want(200)
}

func TestRevertTakesBackATTLThatWasGivenByMistake(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	first := n.Put("k", "x")
	mistake := n.Do("PUT", "/v1/objects/k?ttl=1h", "x").TID()
	undo(n.Client, first).WantError(409, tidemark.ErrConflict)
	equal(t, "keys changed", revert(n.Client, revertTo("k", mistake-1)).Changed, 1)
	equal(t, "its lease", n.Get("/v1/objects/k").WantValue("x").Header.Get(wire.HeaderLease), "")
}

func TestNodesThatRaceEndEachLeaseOnceAndLeaveNoKeyBehind(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	var holders sync.WaitGroup
	ids := make([]string, 6)
	for i := range ids {
		holders.Go(func() {
			c := []*testnode.Node{a, b}[i%2].Client
			ids[i] = grant(c, "1s")
			// It writes until it is refused, and must then find all its keys gone.
			for k := 0; ; k++ {
				if r := putUnder(c, fmt.Sprint(i, "/", k), ids[i]); r.Status != 201 {
					r.WantError(410, tidemark.ErrLeaseEnded)
					break
				}
			}
			equal(t, "keys left", listKeys(c, fmt.Sprint("prefix=", i), func() {}), nil)
		})
	}
	holders.Wait()
	equal(t, "leases that expired more than once", count(t, a.Database,
		"(SELECT FROM transactions WHERE description IS NOT NULL GROUP BY description HAVING count(*) > 1) twice"), 0)
	equal(t, "rows left", count(t, a.Database, "key_leases")+count(t, a.Database, "leased_keys"), 0)
}
