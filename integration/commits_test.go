package integration_test

import (
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// A batch with no condition in it takes a shorter way through the database.
func TestBatchIsStoredTheSameWithOrWithoutAConditionInIt(t *testing.T) {
	const commits = `{"writes":[{"key":"a","text":""},{"key":"b","json":[1]}],"user":"ada","meta":{"n":1},"idempotency_key":"first"},
		{"writes":[{"key":"b","delete":true},{"key":"c","base64":"AAE=","content_type":"image/png"}],"description":"why"}`
	for _, extra := range []string{"", `,{"reads":[{"key":"z","tid":0}]}`} {
		n := testnode.New(t)
		results := testnode.Decode[wire.CommitResults](n.Post("/v1/commits", `{"commits":[`+commits+extra+`]}`)).Results
		first, second := *results[0].TID, *results[1].TID
		equal(t, "ordered", first < second, true)
		n.Get("/v1/objects/a").WantValue("")
		n.Get("/v1/objects/b").WantError(http.StatusNotFound, tidemark.ErrDeleted)
		n.Get("/v1/objects/b?before=" + second.String()).WantValue("[1]")
		equal(t, "listing", testnode.Decode[wire.Listing](n.Get("/v1/objects")).Objects, []tidemark.Revision{
			{Key: "a", TID: first, ContentType: "text/plain; charset=utf-8"}, {Key: "c", TID: second, Size: 2, ContentType: "image/png"},
		})
		log := testnode.Decode[wire.Log](n.Get("/v1/transactions?order=asc")).Transactions
		equal(t, "annotations", []tidemark.Annotation{log[0].Annotation, log[1].Annotation},
			[]tidemark.Annotation{{User: "ada", Meta: []byte(`{"n":1}`)}, {Description: "why"}})

		results = testnode.Decode[wire.CommitResults](n.Post("/v1/commits", `{"commits":[`+commits+`]}`)).Results
		equal(t, "the repeat's tid", *results[0].TID, first)
		equal(t, "its neighbour is new", *results[1].TID > second, true)
	}
}

func TestOnlyOneOfConcurrentPutsCreatesAKey(t *testing.T) {
	n := testnode.New(t)
	for round := range 10 {
		replies := make([]testnode.Reply, 16)
		var writers sync.WaitGroup
		for i := range replies {
			writers.Go(func() { replies[i] = n.Do(http.MethodPut, fmt.Sprint("/v1/objects/k", round), "v") })
		}
		writers.Wait()
		earliest := replies[0].TID()
		for _, reply := range replies {
			earliest = min(earliest, reply.TID())
		}
		for _, reply := range replies {
			equal(t, "created", reply.Status == http.StatusCreated, reply.TID() == earliest)
		}
	}
}

func TestAttachedValuesArriveAsSentOrAreRefused(t *testing.T) {
	n := testnode.New(t)
	post := func(path, document, values string) testnode.Reply {
		return n.Post(path, document+values, wire.HeaderJSONLength, strconv.Itoa(len(document)))
	}
	const three = `{"writes":[{"key":"a","attached":3},{"key":"t","text":"x"},{"key":"e","attached":0},{"key":"b","attached":2}]}`
	last := post("/v1/commit", "\uFEFF"+three, "\x00\xff\"}\n").TID()
	for key, want := range map[string]string{"a": "\x00\xff\"", "t": "x", "e": "", "b": "}\n"} {
		n.Get("/v1/objects/" + key).WantValue(want)
	}

	post("/v1/commit", three, "1234").WantError(http.StatusBadRequest, tidemark.ErrInvalidRequest, `"b"`, "only 1")
	post("/v1/prepared", three, "123456").WantError(http.StatusBadRequest, tidemark.ErrInvalidRequest, "1 bytes more")
	post("/v1/commit", `{"writes":[{"key":"a","attached":-1}]}`, "").WantError(http.StatusBadRequest, tidemark.ErrInvalidRequest, "-1")
	post("/v1/commit", `{"writes":[{"key":"a","attached":1,"text":"x"}]}`, "y").WantError(http.StatusBadRequest, tidemark.ErrInvalidRequest, "exactly one")
	n.Post("/v1/commit", three).WantError(http.StatusBadRequest, tidemark.ErrInvalidRequest, wire.HeaderJSONLength)
	for _, length := range []string{"-1", "9999", "all"} {
		n.Post("/v1/commit", three, wire.HeaderJSONLength, length).WantError(http.StatusBadRequest, tidemark.ErrInvalidRequest, wire.HeaderJSONLength, length)
	}
	equal(t, "the log after refusals", tids(wholeLog(n.Client)), []tidemark.TID{last})

	// A commit that is refused still takes its own bytes.
	post("/v1/commits", `{"commits":[{"writes":[{"key":"..","attached":2}]},{"writes":[{"key":"a","attached":3}]}]}`, "noyes").Want(http.StatusOK)
	n.Get("/v1/objects/a").WantValue("yes")
}

func TestNodeAnnouncesCommitsOnlyWhileAnotherListens(t *testing.T) {
	neverPoll := func(s *settings.Node) { s.PollInterval = time.Hour }
	a := testnode.New(t, neverPoll)
	// Spelled so, this is not taken for a node.
	spy, err := pgx.Connect(t.Context(), a.Database)
	if err == nil {
		defer spy.Close(t.Context())
		_, err = spy.Exec(t.Context(), "listen tidemark")
	}
	if err != nil {
		t.Fatal(err)
	}
	announces := func(n *testnode.Node) bool {
		n.Put("k", "v")
		_, err := spy.Exec(t.Context(), "listen tidemark_mark; notify tidemark_mark")
		for heard := 0; err == nil; heard++ {
			var got *pgconn.Notification
			if got, err = spy.WaitForNotification(t.Context()); err == nil && got.Channel == "tidemark_mark" {
				return heard > 0
			}
		}
		t.Fatal(err)
		return false
	}
	testnode.Eventually(t, "the only node is quiet", func() bool { return !announces(a) })

	b := testnode.Start(t, a.Database, neverPoll)
	for _, pair := range [][2]*testnode.Node{{a, b}, {b, a}} {
		// The first that is heard may be the newcomer's greeting.
		for range 2 {
			testnode.Eventually(t, "the node announces its commits", func() bool { return announces(pair[0]) })
		}
		stream := pair[1].Subscribe("prefix=news")
		equal(t, "the first message", stream.Next().Type, wire.TypeBookmark)
		tid := pair[0].Put("news", "v")
		equal(t, "delivered unasked", tids(stream.Next().Transactions), []tidemark.TID{tid})
	}
}
