package integration_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// prefixWrites has a request for each route that changes a whole prefix, or the past.
var prefixWrites = []string{"DELETE /v1/objects?prefix=k ", `POST /v1/revert {"prefix":"k","before":1}`, `POST /v1/erase {"key":"k"}`}

// send makes a request that is given as "method path body".
func send(c testnode.Client, request string, headers ...string) testnode.Reply {
	parts := strings.SplitN(request, " ", 3)
	return c.Do(parts[0], parts[1], parts[2], headers...)
}

func deletePrefix(c testnode.Client, prefix string) wire.Deleted {
	return testnode.Decode[wire.Deleted](c.Do("DELETE", "/v1/objects?prefix="+prefix, ""))
}

func revert(c testnode.Client, body string) wire.Reverted {
	return testnode.Decode[wire.Reverted](c.Post("/v1/revert", body))
}

func revertTo(prefix string, tid tidemark.TID) string {
	return fmt.Sprintf(`{"prefix":%q,"before":%d}`, prefix, tid+1)
}

func undo(c testnode.Client, tid tidemark.TID) testnode.Reply {
	return c.Post("/v1/transactions/"+tid.String()+"/undo", "")
}

func TestKeyWrittenInsideAPrefixThatItsCommitDeletesRemains(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	const body = `{"writes":[{"key":"old/a","text":"kept"},{"prefix":"old/","delete":true},{"prefix":"old/b","delete":true},{"key":"old/marker","text":"moved"}]}`
	for name, commit := range map[string]func() tidemark.TID{
		"a commit": func() tidemark.TID { return n.Post("/v1/commit", body).TID() },
		"commits":  func() tidemark.TID { n.Post("/v1/commits", `{"commits":[`+body+`]}`).Want(200); return lastTID(n) },
		"a vote":   func() tidemark.TID { return n.Post(vote(n.Client, body)+"/commit", "").TID() },
	} {
		putAll(n.Client, "old", "old/a", "old/b/c")
		tid := commit()
		equal(t, "after "+name, listed(n.Client, "values=true"), "old=x old/a=kept old/marker=moved")
		equal(t, "changes", len(testnode.Decode[wire.LogEntry](n.Get("/v1/transactions/"+tid.String())).Changes), 3)
	}
}

func TestPrefixDeleteAndRevertAreTransactionsLikeAnyOther(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	large := noise(100 << 10)
	a.Do("PUT", "/v1/objects/p/large", large, "Content-Type", "image/tiff").Want(201)
	good, stream := a.Put("p/small", "x"), b.Subscribe("")
	b.Get("/v1/objects/p/small").WantValue("x")

	deleted := deletePrefix(a.Client, "p/&user=ada&description=tidy").TID
	b.Get("/v1/objects/p/small").WantError(404, tidemark.ErrDeleted)
	retyped := a.Do("PUT", "/v1/objects/p/large", large, "Content-Type", "image/png").TID()
	reverted := revert(a.Client, fmt.Sprintf(`{"prefix":"p/","before":%d,"user":"bob","meta":{"ticket":7}}`, good+1)).TID
	equal(t, "streamed", tids(stream.Sync()), []tidemark.TID{deleted, retyped, reverted})
	history := testnode.Decode[wire.History](b.Get("/v1/history/p/small")).Revisions
	if len(history) != 3 {
		t.Fatalf("history: %+v", history)
	}
	equal(t, "history", fmt.Sprintf("%s %s, %s %s", history[0].User, history[0].Meta, history[1].User, history[1].Description), `bob {"ticket":7}, ada tidy`)

	undo(b.Client, undo(b.Client, reverted).TID()).Want(200)
	packAll(a.Client)
	equal(t, "type", b.Get("/v1/objects/p/large").WantValue(large).Header.Get("Content-Type"), "image/tiff")
	b.Post("/v1/revert", revertTo("p/", good)).WantError(410, tidemark.ErrPacked)
	b.Get(fmt.Sprint("/v1/usage?before=", good+1)).WantError(410, tidemark.ErrPacked)
}

func TestRevertDoesNotWriteAKeyThatWasGivenTheSameBytesAgain(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for key, value := range map[string]string{"inline": "x", "blob": noise(100 << 10)} {
		good := n.Put(key, value)
		n.Put(key, value)
		equal(t, "changed of "+key, revert(n.Client, revertTo(key, good)).Changed, 0)
		n.Put(key, value[1:]+"y")
		equal(t, "changed of "+key+", with other bytes of the same size", revert(n.Client, revertTo(key, good)).Changed, 1)
	}
}

func TestPrefixDeleteAndRevertSucceedBesideWritersThatNeverPause(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	good := a.Post("/v1/commit", manyWrites("p/", 200)).TID()
	stateAt := func(tid tidemark.TID) string {
		return listed(a.Client, fmt.Sprint("prefix=p/&values=true&before=", tid+1))
	}
	goodState := stateAt(good)

	ctx, stop := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	var written atomic.Int64
	defer writers.Wait()
	defer stop()
	for w, n := range []*testnode.Node{a, b, a, b} {
		writers.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				n.Put(fmt.Sprintf("p/%05d", w*100+i%100), fmt.Sprint(i))
				written.Add(1)
			}
		})
	}
	for _, c := range []struct {
		request, want string
	}{
		{"DELETE /v1/objects?prefix=p/ ", ""},
		{"POST /v1/revert " + revertTo("p/", good), goodState},
		{`POST /v1/commit {"writes":[{"prefix":"p/","delete":true},{"key":"p/00000","text":"only"}]}`, "p/00000=only"},
	} {
		before := written.Load()
		testnode.Eventually(t, "the writers are busy", func() bool { return written.Load() > before+8 })
		other := meanwhile(t, func() testnode.Reply { return send(b.Client, c.request) })
		equal(t, "after "+c.request, stateAt(send(a.Client, c.request).TID()), c.want)
		equal(t, "after its twin", stateAt(other().TID()), c.want)
	}
	voted := vote(a.Client, `{"writes":[{"prefix":"p/","delete":true}]}`)
	equal(t, "after a vote", stateAt(b.Post(voted+"/commit", "").TID()), "")
}

func TestTwoPrefixDeletesOrRevertsAtOnceChangeEachKeyOnce(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	good := a.Post("/v1/commit", manyWrites("p/", 300)).TID()
	for range 3 {
		for _, request := range []string{"DELETE /v1/objects?prefix=p/ ", "POST /v1/revert " + revertTo("p/", good)} {
			type counts struct{ Deleted, Changed int }
			twin := meanwhile(t, func() testnode.Reply { return send(b.Client, request) })
			one, other := testnode.Decode[counts](send(a.Client, request)), testnode.Decode[counts](twin())
			equal(t, "keys changed by "+request, one.Deleted+one.Changed+other.Deleted+other.Changed, 300)
		}
	}
}

func TestPrefixDeleteOrRevertPastMaxKeysChangesNothing(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxKeys = 4 })
	n.Post("/v1/commit", manyWrites("p/a", 4)).Want(200)
	four := lastTID(n)
	last := putAll(n.Client, "p/b")
	const both = `{"writes":[{"prefix":"p/a","delete":true},{"prefix":"p/b","delete":true}]}`
	for _, request := range []string{
		"DELETE /v1/objects?prefix=p/ ", "POST /v1/revert " + revertTo("p/", 0), "POST /v1/commit " + both, "POST /v1/prepared " + both,
		`POST /v1/commit {"writes":[{"prefix":"p/a","delete":true},{"key":"q","text":"x"}]}`,
	} {
		send(n.Client, request).WantError(400, tidemark.ErrInvalidRequest, "--max-keys")
	}
	equal(t, "last tid", lastTID(n), last)

	// The limit is on the keys that change, not on those that are passed.
	equal(t, "changed", revert(n.Client, revertTo("p/", four)).Changed, 1)
	equal(t, "deleted", deletePrefix(n.Client, "p/").Deleted, 4)
	equal(t, "changed", revert(n.Client, revertTo("p/", four)).Changed, 4)
}

func TestRepeatOfAPrefixWriteGetsTheFirstResultAndChangesNothing(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, func(s *settings.Node) { s.MaxKeys = 4 })
	for i, request := range []string{
		"DELETE /v1/objects?prefix=P/ ", `POST /v1/revert {"prefix":"P/","before":1}`, `POST /v1/erase {"key":"P/00000"}`,
		`POST /v1/commit {"writes":[{"prefix":"P/","delete":true}]}`, `POST /v1/commit {"ranges":[{"prefix":"P/new","as_of":0}],"writes":[{"key":"P/new","text":""}]}`,
	} {
		// The first finds something to do, or nothing.
		for _, fills := range []int{2, 0} {
			name := fmt.Sprintf("p%d-%d", i, fills)
			sendFor := func(n *testnode.Node, prefix string) testnode.Reply {
				return send(n.Client, strings.ReplaceAll(request, "P/", prefix+"/"), wire.HeaderIdempotencyKey, name)
			}
			for range fills {
				a.Post("/v1/commit", manyWrites(name+"/", 2)).Want(200)
			}
			first := sendFor(a, name).Want(200).Body
			sendFor(b, name).WantValue(first)
			// The second refill takes the prefix past --max-keys.
			for _, refill := range []string{"/", "/more"} {
				refilled := a.Post("/v1/commit", manyWrites(name+refill, 3)).TID()
				sendFor(b, name).WantValue(first)
				equal(t, "last tid after a repeat of "+request, lastTID(b), refilled)
			}
			sendFor(b, "other").WantError(422, tidemark.ErrIdempotencyMismatch)
		}
	}
	equal(t, "left for another erase", erase(a.Client, "p2-2/00000"), 1)
}

func TestRepeatOfARevertOrAVoteNeedsNothingThatTheFirstRead(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	good := a.Put("p/k", "good")
	a.Put("p/k", "bad")
	first := a.Post("/v1/revert", revertTo("p/", good), wire.HeaderIdempotencyKey, "revert").Want(200).Body
	packAll(a.Client)
	b.Post("/v1/revert", revertTo("p/", good), wire.HeaderIdempotencyKey, "revert").WantValue(first)

	voteOn := func(n *testnode.Node) string {
		return testnode.Decode[wire.Prepared](n.Post("/v1/prepared", `{"writes":[{"prefix":"p/","delete":true}]}`, wire.HeaderIdempotencyKey, "vote")).ID
	}
	id := voteOn(a)
	equal(t, "the vote, while it holds its locks", voteOn(b), id)
	a.Post("/v1/prepared/"+id+"/commit", "").Want(200)
	a.Put("p/new", "x")
	equal(t, "the vote, once it has ended", voteOn(b), id)
}

func TestReadOnlyNodeListsButRefusesPrefixWrites(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	first := n.Put("k/a", "old")
	n.Put("k/a", "new")
	replica := testnode.Start(t, n.Database, func(s *settings.Node) { s.ReadOnly = true })
	for _, request := range append([]string{"DELETE /v1/objects?prefix=none ", `POST /v1/erase {"key":"k/a"}`, `POST /v1/commit {"writes":[{"prefix":"k","delete":true}]}`}, prefixWrites...) {
		send(replica.Client, request).WantError(503, tidemark.ErrReadOnly)
	}
	equal(t, "listed", listed(replica.Client, fmt.Sprint("prefix=k/&delimiter=/&order=desc&values=true&before=", first+1)), "k/a=old")
	equal(t, "size", testnode.Decode[wire.Usage](replica.Get("/v1/usage")).Size, 3)
}

func TestUndoGoesBackStepByStep(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	for key, tail := range map[string]string{"inline": "", "blob": noise(300 << 10)} {
		first, second, third := a.Put(key, tail+"1"), a.Put(key, tail+"2"), a.Put(key, tail+"3")
		undo(b.Client, second).WantError(409, tidemark.ErrConflict, "undo")
		undo(a.Client, third).Want(200)
		undo(b.Client, first).WantError(409, tidemark.ErrConflict)
		undo(b.Client, second).Want(200)
		a.Get(testnode.Object(key)).WantValue(tail + "1")

		// The same bytes will do, however they got there, if they have the same type.
		a.Do("PUT", testnode.Object(key), tail+"1", "Content-Type", "image/png").Want(200)
		undo(b.Client, first).WantError(409, tidemark.ErrConflict)
		a.Put(key, tail+"1")
		deletion := undo(b.Client, first).TID()
		a.Get(testnode.Object(key)).WantError(404, tidemark.ErrDeleted)

		undo(a.Client, a.Put(key, "again")).Want(200)
		undo(b.Client, deletion).Want(200)
		a.Get(testnode.Object(key)).WantValue(tail + "1")
	}
}
