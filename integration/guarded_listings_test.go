package integration_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// guarded is the body of a commit that writes a key if a prefix is unchanged.
func guarded(prefix string, asOf tidemark.TID, key string) string {
	return fmt.Sprintf(`{"ranges":[{"prefix":%q,"as_of":%d}],"writes":[{"key":%q,"text":"x"}]}`, prefix, asOf, key)
}

// wantConflicts checks for a conflict that names so many keys, each given as "key expected_tid current_tid".
func wantConflicts(t *testing.T, r testnode.Reply, want ...string) {
	t.Helper()
	var got []string
	for _, c := range r.WantError(409, tidemark.ErrConflict).Conflicts {
		got = append(got, fmt.Sprintf("%s %d %d", c.Key, c.ExpectedTID, c.CurrentTID))
	}
	equal(t, "conflicts", got, want)
}

func TestRangeFailsIfAKeyInItWasDeletedCreatedOrChanged(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	remove := func(key string) tidemark.TID { a.Do("DELETE", testnode.Object(key), "").Want(200); return 0 }
	putAll(a.Client, "r/deleted", "r/changed", "r/tree/leaf")
	for key, change := range map[string]func(key string) tidemark.TID{
		"r/deleted":   remove,
		"r/created":   func(key string) tidemark.TID { return a.Put(key, "x") },
		"r/changed":   func(key string) tidemark.TID { return a.Put(key, "y") },
		"r/tree/leaf": func(string) tidemark.TID { deletePrefix(a.Client, "r/tree/"); return 0 },
	} {
		asOf := testnode.Decode[wire.Listing](b.Get("/v1/objects?prefix=r/")).AsOf
		putAll(a.Client, "r", "r0")
		a.Do("PUT", "/v1/cache/children/"+key, `{"names":[]}`).Want(200)
		b.Post("/v1/commit", guarded("r/", asOf, "held")).Want(200)
		want := fmt.Sprintf("%s %d %d", key, asOf, change(key))
		wantConflicts(t, b.Post("/v1/commit", guarded("r/", asOf, "failed")), want)
		wantConflicts(t, b.Post("/v1/prepared", guarded("r/", asOf, "failed")), want)
	}
	asOf := lastTID(a)
	a.Put("r/fleeting", "x")
	remove("r/fleeting")
	b.Post("/v1/commit", guarded("r/", asOf, "failed")).WantError(409, tidemark.ErrConflict, "r/fleeting")
	b.Get("/v1/objects/failed").Want(404)
}

func TestRangeFailsIfItsAsOfIsPackedAwayOrUnknown(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	a.Post("/v1/commit", guarded("r/", 0, "r/first")).Want(200)
	asOf := a.Put("r/gone", "x")
	a.Do("DELETE", "/v1/objects/r/gone", "").Want(200)
	last := a.Put("other", "x")
	for _, unknown := range []tidemark.TID{last - 1, last + 1, forever} {
		wantConflicts(t, b.Post("/v1/commit", guarded("r/", unknown, "k")))
	}
	// The pack leaves no trace of the deletion.
	packAll(a.Client)
	wantConflicts(t, b.Post("/v1/commit", guarded("r/", asOf, "k")))
	b.Post("/v1/commit", guarded("r/", 0, "k")).WantError(409, tidemark.ErrConflict)
	b.Post("/v1/commit", guarded("r/", testnode.Decode[wire.Listing](b.Get("/v1/objects?prefix=r/")).AsOf, "k")).Want(200)
}

func TestRangeSeesAKeyCreatedByTheSameBatch(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	asOf := n.Put("other", "x")
	results := testnode.Decode[wire.CommitResults](n.Post("/v1/commits",
		`{"commits":[`+manyWrites("r/", 1)+","+guarded("r/", asOf, "failed")+","+guarded("s/", asOf, "s/held")+","+guarded("s/", asOf, "s/failed")+`]}`)).Results
	var codes []tidemark.Code
	for _, result := range results {
		if result.Error != nil {
			codes = append(codes, result.Error.Code)
		}
	}
	equal(t, "errors", codes, []tidemark.Code{tidemark.ErrConflict, tidemark.ErrConflict})
	equal(t, "keys", listed(n.Client, ""), "other r/00000 s/held")
}

func TestVoteHoldsItsRangeAndRivalsWait(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, timeout(time.Hour))
	impatient := testnode.Start(t, a.Database, timeout(10*time.Millisecond))
	asOf := putAll(a.Client, "r/old", "tree/old")
	voted := vote(a.Client, fmt.Sprintf(`{"ranges":[{"prefix":"r/","end":"r/x","as_of":%d}],"writes":[{"prefix":"tree/","delete":true},{"key":"w/k","text":"x"}]}`, asOf))
	for _, request := range []string{
		"PUT /v1/objects/r/new x", "DELETE /v1/objects/r/old ", "DELETE /v1/objects?prefix=r ", `POST /v1/revert {"prefix":"r/","before":1}`,
		"POST /v1/prepared " + manyWrites("r/", 1), "PUT /v1/objects/tree/new x",
		"POST /v1/prepared " + guarded("w/", asOf, "k"), "POST /v1/prepared " + guarded("tree/", asOf, "k"),
	} {
		send(impatient.Client, request).WantError(503, tidemark.ErrLocked)
	}
	rival := meanwhile(t, func() testnode.Reply { return b.Do("PUT", "/v1/objects/r/new", "x") })
	putAll(impatient.Client, "r", "r/x", "tree0")
	impatient.Do("PUT", "/v1/cache/children/r/new", `{"names":[]}`).Want(200)
	impatient.Post("/v1/commit", fmt.Sprintf(`{"ranges":[{"prefix":"r/o","as_of":%d}]}`, asOf)).Want(200)
	b.Do("DELETE", vote(b.Client, guarded("r/o", asOf, "sharer")), "").Want(200)

	finished := b.Post(voted+"/commit", "").TID()
	equal(t, "the rival came after", rival().TID() > finished, true)
	equal(t, "keys", listed(a.Client, ""), "r r/new r/old r/x tree0 w/k")

	a.Do("DELETE", vote(a.Client, guarded("s/", asOf, "aborted")), "").Want(200)
	impatient.Put("s/k", "after an abort")
	voted = vote(a.Client, `{"writes":[{"prefix":"empty/","delete":true}]}`)
	impatient.Do("PUT", "/v1/objects/empty/k", "x").WantError(503, tidemark.ErrLocked)
	equal(t, "the tid of a vote with nothing to delete", b.Post(voted+"/commit", "").TID(), lastTID(a))
	vote(impatient.Client, guarded("t/", asOf, "abandoned"))
	b.Put("t/k", "after a timeout")
}

// The commit lock is held back, so that in some rounds a vote and its rival are in the node's queue together, in either order.
func TestWriteQueuedBehindAVoteWaitsForItsRange(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, timeout(time.Hour))
	for i := range 20 {
		prefix := fmt.Sprint(i, "/")
		release := otherSession(t, n.Database, "BEGIN; SELECT lock_commits()")
		first := meanwhile(t, func() testnode.Reply { return n.Do("PUT", "/v1/objects/first", "x") })
		voted := meanwhile(t, func() testnode.Reply { return n.Post("/v1/prepared", guarded(prefix, 0, "voted")) })
		rival := meanwhile(t, func() testnode.Reply { return n.Do("PUT", testnode.Object(prefix+"k"), "x") })
		awaitSession(t, n.Database, "wait_event_type = 'Lock'")
		release()
		first().TID()
		if voted().Status != 409 {
			finished := n.Post("/v1/prepared/"+testnode.Decode[wire.Prepared](voted()).ID+"/commit", "").TID()
			equal(t, "the rival came after", rival().TID() > finished, true)
		}
	}
}

func TestAtMostFiveSeatsAreSoldToSixteenRivalsOnTwoNodes(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, timeout(time.Hour))
	ways := []func(c testnode.Client, body string) (status int){
		func(c testnode.Client, body string) int { return c.Post("/v1/commit", body).Status },
		func(c testnode.Client, body string) int {
			for _, result := range testnode.Decode[wire.CommitResults](c.Post("/v1/commits", `{"commits":[`+body+`]}`)).Results {
				if result.Error != nil {
					return result.Error.Status
				}
			}
			return 200
		},
		func(c testnode.Client, body string) int {
			reply := c.Post("/v1/prepared", body)
			if reply.Status == 201 {
				reply = c.Post("/v1/prepared/"+testnode.Decode[wire.Prepared](reply).ID+"/commit", "").Want(200)
			}
			return reply.Status
		},
	}
	for name, by := range map[string][]func(testnode.Client, string) int{"commit": ways[:1], "commits": ways[1:2], "votes": ways[2:], "all": ways} {
		prefix := name + "/"
		var rivals, looked sync.WaitGroup
		looked.Add(16)
		for i := range 16 {
			rivals.Go(func() {
				c := []*testnode.Node{a, b}[i%2].Client
				look := func() wire.Listing { return testnode.Decode[wire.Listing](c.Get("/v1/objects?prefix=" + prefix)) }
				// All of them see an empty house first.
				seats := look()
				looked.Done()
				for looked.Wait(); len(seats.Objects) < 5 && !t.Failed(); seats = look() {
					if status := by[i%len(by)](c, guarded(prefix, seats.AsOf, fmt.Sprint(prefix, i))); status != 409 {
						equal(t, "status", status, 200)
						return
					}
				}
			})
		}
		rivals.Wait()
		equal(t, "seats sold by "+name, testnode.Decode[wire.Usage](a.Get("/v1/usage?prefix="+prefix)).Keys, 5)
	}
}

func TestTokenBindsListingsRangesDeletesRevertsAndErases(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, withTokens, timeout(time.Second))
	admin, mine := n.As(n.NewToken(auth.Admin, "")), n.As(n.NewToken(auth.Admin, "mine/"))
	asOf := putAll(admin, "a/theirs", "mine", "mine/a", "mine/b/c", "mine0", "z/theirs")
	for query, want := range map[string]string{
		"start=a&end=zz": "mine/a mine/b/c", "order=desc&limit=1&values=true": "mine/b/c=x mine/a=x", "start=n": "", "end=b&order=desc": "",
		"prefix=mine/&delimiter=/": "mine/a [mine/b/]", "delimiter=/": "[mine/]",
	} {
		equal(t, query, listed(mine, query), want)
	}
	for _, order := range []string{"order=asc", "order=desc"} {
		foreign := testnode.Decode[wire.Listing](admin.Get("/v1/objects?limit=1&" + order)).NextCursor
		equal(t, "objects after the cursor of another", len(testnode.Decode[wire.Listing](mine.Get("/v1/objects?"+order+"&cursor="+foreign)).Objects), 2)
	}
	equal(t, "usage", testnode.Decode[wire.Usage](mine.Get("/v1/usage?start=a")), wire.Usage{Keys: 2, Size: 2, AsOf: asOf})

	const wider = `{"writes":[{"prefix":"mine","delete":true}]}`
	for _, request := range []string{
		"GET /v1/usage?prefix=z ", "DELETE /v1/objects?prefix=z ", "DELETE /v1/objects?prefix=mine ", "POST /v1/commit " + wider, "POST /v1/prepared " + wider,
		`POST /v1/revert {"prefix":"","before":1}`, `POST /v1/revert {"prefix":"z","before":1,"dry_run":true}`, `POST /v1/erase {"key":"z/theirs"}`,
		"POST /v1/commit " + guarded("z/", 0, "mine/k"), "POST /v1/prepared " + guarded("z/", 0, "mine/k"),
	} {
		send(mine, request).WantError(403, tidemark.ErrForbidden)
	}
	equal(t, "merged commit", testnode.Decode[wire.CommitResults](mine.Post("/v1/commits", `{"commits":[`+wider+`]}`)).Results[0].Error.Status, 403)
	reader := n.As(n.NewToken(auth.Read, ""))
	reader.Get("/v1/usage").Want(200)
	for _, request := range prefixWrites {
		send(reader, request).WantError(403, tidemark.ErrForbidden)
	}
	n.As(n.NewToken(auth.Write, "")).Post("/v1/erase", `{"key":"k"}`).WantError(403, tidemark.ErrForbidden, "admin")

	// A wider range neither tells of the keys of others, nor locks them.
	admin.Put("z/theirs", "changed")
	voted := vote(mine, guarded("", asOf, "mine/k"))
	admin.Put("z/theirs", "again")
	mine.Post(voted+"/commit", "").Want(200)
	foreign := vote(admin, fmt.Sprintf(`{"ranges":[{"prefix":"a/","as_of":%d}]}`, asOf))
	mine.Post(foreign+"/commit", "").WantError(403, tidemark.ErrForbidden)
	mine.Do("DELETE", foreign, "").WantError(403, tidemark.ErrForbidden)
	admin.Do("DELETE", foreign, "").Want(200)

	equal(t, "deleted", deletePrefix(mine, "mine/&start=a&end=zz").Deleted, 3)
	equal(t, "changed", revert(mine, fmt.Sprintf(`{"prefix":"mine/","before":%d}`, asOf+1)).Changed, 2)
	equal(t, "keys", listed(admin, "values=true"), "a/theirs=x mine=x mine/a=x mine/b/c=x mine0=x z/theirs=again")
}
