package integration_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

const leaked = "correct horse battery staple"

// leakedBlob is too large to be stored in a revision's row.
var leakedBlob = strings.Repeat(leaked, 10_000)

func erase(c testnode.Client, key string) int {
	return testnode.Decode[wire.Erased](c.Post("/v1/erase", toJSON(wire.EraseRequest{Key: tidemark.Key(key)}))).Erased
}

func TestErasedValueIsInNoTableAndNoNodeServesIt(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	for key, write := range map[string]func(key string) tidemark.TID{
		"inline": func(key string) tidemark.TID {
			return a.Do("PUT", testnode.Object(key), leaked, wire.HeaderIdempotencyKey, key).TID()
		},
		"blob": func(key string) tidemark.TID { return a.Put(key, leakedBlob) },
		"voted": func(key string) tidemark.TID {
			return a.Post(vote(a.Client, fmt.Sprintf(`{"writes":[{"key":%q,"text":%q}]}`, key, leaked))+"/commit", "").TID()
		},
	} {
		leak, path := write(key), testnode.Object(key)
		before := fmt.Sprint("before=", leak+1)
		reads := []string{
			fmt.Sprintf("GET %s?tid=%d ", path, leak), "GET " + path + "?" + before + " ",
			fmt.Sprintf(`POST /v1/load {"keys":[%q],"before":%d}`, key, leak+1),
		}
		b.Get(path).Want(200)
		equal(t, "erased while it is current", erase(a.Client, key), 0)
		mended := a.Put(key, "mended")
		for _, read := range reads {
			send(a.Client, read).Want(200)
			send(b.Client, read).Want(200)
		}
		equal(t, "the database holds it at first", databaseHolds(t, a.Database, leaked), true)

		equal(t, "erased", erase(a.Client, key), 1)
		equal(t, "the database holds "+key, databaseHolds(t, a.Database, leaked), false)
		for _, n := range []*testnode.Node{a, b} {
			for _, read := range reads {
				send(n.Client, read).WantError(410, tidemark.ErrPacked)
			}
			n.Get(path).WantValue("mended")
		}
		undo(b.Client, mended).WantError(410, tidemark.ErrPacked)
		b.Post("/v1/revert", revertTo(key, leak)).WantError(410, tidemark.ErrPacked)

		var marks []string
		for _, o := range testnode.Decode[wire.ValueListing](b.Get("/v1/objects?values=true&max_size=1000000&prefix=" + key + "&" + before)).Objects {
			marks = append(marks, fmt.Sprint("listed ", o.Erased && o.Text == nil && o.Base64 == nil))
		}
		for _, entry := range testnode.Decode[wire.History](b.Get("/v1/history/" + key)).Revisions {
			marks = append(marks, fmt.Sprint(entry.TID, " ", entry.Erased))
		}
		equal(t, "marked as erased", marks, []string{"listed true", fmt.Sprint(mended, " false"), fmt.Sprint(leak, " true")})
		equal(t, "erased again", erase(b.Client, key), 0)
		equal(t, "last tid", lastTID(b), mended)
	}
}

func TestEraseReachesANodeThatStillCachesTheValueAsCurrent(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	leak := a.Put("k", leaked)
	b.Get("/v1/objects/k").WantValue(leaked)
	a.Do("DELETE", "/v1/objects/k", "").Want(200)
	equal(t, "erased", erase(a.Client, "k"), 1)
	b.Get("/v1/objects/k?tid="+leak.String()).WantError(410, tidemark.ErrPacked)
	b.Get("/v1/objects/k?consistency=relaxed").WantError(404, tidemark.ErrDeleted)
}

func TestEraseSparesABlobThatTheCurrentRevisionShares(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, eagerChores)
	first := a.Put("k", leakedBlob)
	undo(a.Client, a.Put("k", "mistake")).Want(200)
	neighbour := a.Put("k/below", "old")
	a.Put("k/below", "new")

	equal(t, "erased", erase(a.Client, "k"), 2)
	b.Get("/v1/objects/k?tid="+first.String()).WantError(410, tidemark.ErrPacked)
	b.Get("/v1/objects/k/below?tid=" + neighbour.String()).WantValue("old")
	packAll(a.Client)
	b.Get("/v1/objects/k").WantValue(leakedBlob)

	undo(a.Client, a.Put("k", "mistake")).Want(200)
	a.Do("DELETE", "/v1/objects/k", "").Want(200)
	equal(t, "erased", erase(a.Client, "k"), 3)
	equal(t, "the database holds it", databaseHolds(t, a.Database, leaked), false)
}

func TestEraseBesideAPackLeavesNothingOnceItHasAnswered(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	for range 4 {
		for range 3 {
			a.Put("k", leakedBlob[:70_000])
			a.Put("k", leaked)
		}
		a.Put("k", "mended")
		pack := meanwhile(t, func() testnode.Reply { return b.Post("/v1/pack", `{"before":"2200-01-01"}`) })
		erase(a.Client, "k")
		equal(t, "the database holds it", databaseHolds(t, a.Database, leaked), false)
		pack().Want(200)
		equal(t, "revisions and blobs", []int{count(t, a.Database, "revisions"), count(t, a.Database, "blobs")}, []int{1, 0})
		b.Get("/v1/objects/k").WantValue("mended")
	}
}

func TestUndoRacingAnEraseRestoresTheWholeValueOrIsRefused(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	for i := range 20 {
		key, value := fmt.Sprint(i), leakedBlob[:100+i%2*70_000]
		a.Put(key, value)
		mended := a.Put(key, "mended")
		undone := meanwhile(t, func() testnode.Reply { return undo(b.Client, mended) })
		erase(a.Client, key)
		if undone().Status != 200 {
			undone().WantError(410, tidemark.ErrPacked)
			value = "mended"
		}
		a.Get(testnode.Object(key)).WantValue(value)
	}
}

func TestRepeatOfAnEraseGetsTheFirstResultAfterAPack(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	putAll(n.Client, "k", "k")
	first := n.Post("/v1/erase", `{"key":"k"}`, wire.HeaderIdempotencyKey, "erase").Want(200).Body
	packAll(n.Client)
	n.Post("/v1/erase", `{"key":"k"}`, wire.HeaderIdempotencyKey, "erase").WantValue(first)
}

func TestEraseCoversALongHistory(t *testing.T) {
	t.Parallel()
	n := testnode.Start(t, quietStore(t, 12_000, 1))
	equal(t, "erased", erase(n.Client, "k/0000000"), 11_999)
	equal(t, "values left", count(t, n.Database, "revisions WHERE length(value) > 0"), 1)
}
