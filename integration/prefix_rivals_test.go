package integration_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestPrefixDeleteGetsItsTurnAmongVotesThatOverlap(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.TransactionTimeout = 5 * time.Second })
	n.Put("p/old", "x")
	next := func(i int) func() testnode.Reply {
		return meanwhile(t, func() testnode.Reply {
			return n.Post("/v1/prepared", fmt.Sprintf(`{"writes":[{"key":"p/%d","text":"x"}]}`, i))
		})
	}
	open, deleted := next(0)(), make(chan testnode.Reply, 1)
	go func() { deleted <- n.Do("DELETE", "/v1/objects?prefix=p/", "") }()
	// Each vote is finished once the next is open, or has been kept waiting, so the prefix is never free by itself.
	for i := 1; len(deleted) == 0; i++ {
		following, granted := next(i), make(chan struct{})
		go func() { following(); close(granted) }()
		select {
		case <-granted:
		case <-time.After(200 * time.Millisecond):
		}
		n.Post("/v1/prepared/"+testnode.Decode[wire.Prepared](open).ID+"/commit", "").Want(200)
		open = following()
	}
	(<-deleted).Want(200)
	n.Get("/v1/objects/p/old").Want(404)
}

func TestCommitsOfOneRequestKeepTheirOrderAroundAPrefixDelete(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Post("/v1/commits", `{"commits":[{"writes":[{"key":"p/old","text":"x"}]},{"writes":[{"prefix":"p/","delete":true}]},{"writes":[{"key":"p/new","text":"x"}]}]}`).Want(200)
	equal(t, "what is left", listed(n.Client, "prefix=p/&values=true"), "p/new=x")
}

func TestVoteLocksEachOfItsRangesAndNothingBetween(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	var ranges []string
	for _, r := range []string{`"b"`, `"b/c"`, `"d","start":"d\u0000","end":"dd"`, `"d","start":"dc","end":"df"`, `"f","end":"a"`, `"h"`} {
		ranges = append(ranges, `{"as_of":0,"prefix":`+r+`}`)
	}
	voted := vote(n.Client, `{"ranges":[`+strings.Join(ranges, ",")+`]}`)
	for _, key := range []string{"a", "c", "d", "df", "f", "g", "i"} {
		n.Put(key, "free")
	}
	impatient := testnode.Start(t, n.Database, func(s *settings.Node) { s.TransactionTimeout = 10 * time.Millisecond })
	for _, key := range []string{"b", "b/c", "b/d", "bz", "d ", "dd", "de", "hz"} {
		impatient.Do("PUT", testnode.Object(key), "x").WantError(503, "locked")
	}
	n.Do("DELETE", voted, "").Want(200)
	impatient.Put("b", "free")
}

func TestEraseFindsTheCopiesThatRetriesAndAbandonedVotesLeft(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for range 2 {
		n.Do("PUT", "/v1/objects/k", leakedBlob, wire.HeaderIdempotencyKey, "once").Want(201)
	}
	n.Do("DELETE", vote(n.Client, fmt.Sprintf(`{"writes":[{"key":"k","text":%q}]}`, leakedBlob)), "").Want(200)
	n.Post("/v1/blobs", leakedBlob).Want(201)
	other := testnode.Decode[wire.Uploaded](n.Post("/v1/blobs", strings.Repeat("x", len(leakedBlob)))).Blob
	n.Put("k", "clean")
	equal(t, "erased", erase(n.Client, "k"), 1)
	equal(t, "the database holds it", databaseHolds(t, n.Database, leaked), false)
	n.Post("/v1/commit", `{"writes":[{"key":"other","blob":"`+other+`"}]}`).Want(200)
}

func TestPrefixDeleteThatWaitsForAVoteMostlyLetsOthersWrite(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	voted := vote(n.Client, `{"writes":[{"key":"p/voted","text":"x"}]}`)
	deleted := meanwhile(t, func() testnode.Reply { return n.Do("DELETE", "/v1/objects?prefix=p/", "") })
	testnode.Eventually(t, "two holds have ended", func() bool { return count(t, n.Database, "prepared WHERE state = 'aborted'") >= 2 })
	// A hold lasts a second, and a busy machine can only put them further apart.
	equal(t, "they are apart", pgtest.Value[bool](t, n.Database, "SELECT max(expires_at) - min(expires_at) > '3s' FROM prepared WHERE state = 'aborted'"), true)
	n.Do("DELETE", voted, "").Want(200)
	deleted().Want(200)
}

func TestWriteWhoseUploadAnEraseTookIsToldToRepeat(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Put("k", leakedBlob)
	n.Put("k", "clean")
	voted := vote(n.Client, `{"writes":[{"key":"other","text":"x"}]}`)
	write := meanwhile(t, func() testnode.Reply { return n.Do("PUT", "/v1/objects/other", leakedBlob) })
	testnode.Eventually(t, "it is uploaded", func() bool { return count(t, n.Database, "blobs WHERE state = 'sealed'") == 2 })
	erase(n.Client, "k")
	n.Do("DELETE", voted, "").Want(200)
	write().WantError(503, "unavailable", "again")
}
