package integration_test

import (
	"bufio"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func replayLimits(queue int, age time.Duration) testnode.Option {
	return func(s *settings.Node) { s.InvalidationQueueSize, s.InvalidationAge = queue, age }
}

func since(tid tidemark.TID) string { return "/v1/invalidations?since=" + tid.String() }

func TestReplayByQueueThenVerificationThenByAge(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, replayLimits(5, 0))
	cached := make([]wire.Read, 9)
	set := func(count int, value string) (written []tidemark.TID) {
		for i := range count {
			written = append(written, n.Put(fmt.Sprint(i), value))
		}
		return written
	}
	read := func() (values string, asOf tidemark.TID) {
		for i := range cached {
			reply := n.Get(testnode.Object(fmt.Sprint(i)))
			cached[i] = wire.Read{Key: tidemark.Key(fmt.Sprint(i)), TID: new(reply.HeaderTID(wire.HeaderTID))}
			values, asOf = values+reply.Body, reply.HeaderTID(wire.HeaderAsOf)
		}
		return values, asOf
	}
	stale := func() int {
		return len(testnode.Decode[wire.Verified](n.Post("/v1/verify", toJSON(wire.VerifyRequest{Entries: cached}))).Stale)
	}
	set(9, "0")
	_, cursor := read()

	missed := set(2, "1")
	replay := testnode.Decode[wire.Replay](n.Get(since(cursor)))
	equal(t, "source", replay.Source, wire.SourceQueue)
	equal(t, "replayed", tids(replay.Transactions), missed)
	equal(t, "stale", stale(), 2)
	values, cursor := read()
	equal(t, "values", values, "110000000")

	missed = set(9, "2")
	refusal := n.Get(since(cursor)).WantError(410, tidemark.ErrVerifyRequired)
	equal(t, "refusal", fmt.Sprint(refusal.Reason, *refusal.LastTID), fmt.Sprint(tidemark.ReasonTooOld, missed[8]))
	n.Get(since(missed[2])).Want(410)
	n.Get(since(missed[3])).Want(200)
	equal(t, "stale", stale(), 9)
	values, cursor = read()
	equal(t, "values", values, "222222222")

	n.Stop()
	n = testnode.Start(t, n.Database, replayLimits(5, 100*time.Second))
	missed = set(9, "3")
	replay = testnode.Decode[wire.Replay](n.Get(since(cursor)))
	equal(t, "source", replay.Source, wire.SourceAge)
	equal(t, "replayed", tids(replay.Transactions), missed)
	values, _ = read()
	equal(t, "values", values, "333333333")

	equal(t, "reason", n.Get(since(missed[8]+1)).WantError(410, tidemark.ErrVerifyRequired).Reason, tidemark.ReasonUnknownTID)
	reason, _ := n.Subscribe("store_id=other&since=" + cursor.String()).End()
	equal(t, "reason", reason, tidemark.ReasonOtherStore)
}

func TestLongPollWaitsForItsPrefix(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	replies := make(chan testnode.Reply)
	go func() { replies <- a.Get(since(0) + "&prefix=mine/&wait=1m") }()
	testnode.Eventually(t, "it waits", func() bool { return strings.Contains(a.Get("/metrics").Body, "tidemark_subscribers 1") })
	b.Put("other", "x")
	tid := b.Put("mine/a", "x")
	equal(t, "delivered", tids(testnode.Decode[wire.Replay](<-replies).Transactions), []tidemark.TID{tid})
	equal(t, "after a quiet wait", testnode.Decode[wire.Replay](a.Get(since(0)+"&prefix=none&wait=10ms")).LastTID, tid)
}

func TestServerSentEventsResumeFromLastEventID(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	seen, missed := n.Put("a", "x"), n.Put("b", "x")
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, n.URL+"/v1/invalidations/stream?since=0", nil)
	request.Header.Set("Last-Event-ID", seen.String())
	response, err := n.HTTP.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	var lines []string
	for scanner := bufio.NewScanner(response.Body); len(lines) < 7 && scanner.Scan(); {
		lines = append(lines, scanner.Text())
	}
	equal(t, "events after hello", strings.Join(lines[2:], "\n"), fmt.Sprintf(`id: %d
data: {"type":"invalidate","transactions":[{"tid":%[1]d,"changes":[{"space":"objects","key":"b","deleted":false}]}]}

id: %[1]d
data: {"type":"bookmark","tid":%[1]d}`, missed))
}
