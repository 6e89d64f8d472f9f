package integration_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func fastHeartbeat(s *settings.Node) { s.HeartbeatInterval = 5 * time.Millisecond }

// lagging makes a node learn of other nodes' commits only when a request needs it to.
func lagging(s *settings.Node) { s.NoListen, s.PollInterval = true, time.Hour }

// The streams themselves check that no bookmark gets ahead of an invalidation.
func TestStreamsEqualTheLogAndReadsSeeTheOtherNodesWrites(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, fastHeartbeat)
	nodes := []*testnode.Node{a, b}
	staying := []*testnode.Stream{a.Subscribe(""), b.Subscribe("")}
	narrow, leaving := b.Subscribe("prefix=w3"), a.Subscribe("")
	var writers sync.WaitGroup
	for w := range 8 {
		writers.Go(func() {
			key := fmt.Sprint("w", w)
			for i := range 40 {
				writer, reader := nodes[(w+i)%2], nodes[(w+i+1)%2]
				reader.Get(testnode.Object(key))
				writer.Put(key, fmt.Sprint(i))
				reader.Get(testnode.Object(key)).WantValue(fmt.Sprint(i))
			}
		})
	}
	var seen []tidemark.Transaction
	for len(seen) < 20 {
		seen = append(seen, leaving.Next().Transactions...)
	}
	_ = leaving.Conn.CloseNow()
	resumed := b.Subscribe("since=" + leaving.Cursor.String())
	writers.Wait()

	log := wholeLog(a.Client)
	equal(t, "transactions", len(log), 8*40)
	for _, stream := range staying {
		equal(t, "stream", stream.Sync(), log)
	}
	equal(t, "stream across a reconnection", append(seen, resumed.Sync()...), log)
	equal(t, "filtered stream", narrow.Sync(), slices.DeleteFunc(log, func(t tidemark.Transaction) bool { return t.Changes[0].Key != "w3" }))
}

func TestBookmarksAdvanceAQuietPrefix(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, fastHeartbeat)
	stream := n.Subscribe("prefix=quiet/")
	for last := n.Put("busy", "x"); stream.Cursor < last; {
		equal(t, "type", stream.Next().Type, wire.TypeBookmark)
	}
}

func TestLaggingNodeNeitherRepeatsNorRetreats(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, lagging)
	b.Get("/v1/objects/k").Want(404)
	cursor := a.Put("k", "x")
	b.Get("/v1/objects/k?consistency=relaxed").Want(404)
	stream := b.Subscribe("since=" + cursor.String())
	stream.Cursor = cursor
	next := a.Put("k", "y")
	equal(t, "delivered", tids(stream.Sync()), []tidemark.TID{next})
	b.Get("/v1/objects/k").WantValue("y")
	b.Get("/v1/objects/k?consistency=relaxed&min_tid=" + a.Put("k", "z").String()).WantValue("z")
}

func TestSlowSubscriberGetsLargeTransactionsWholeFromTheLog(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.StallTimeout = 5 * time.Minute })
	slow := n.Subscribe("")
	slow.Conn.SetReadLimit(-1)
	// More than the socket and the node's recent log can hold together.
	var written []tidemark.TID
	for range 24 {
		written = append(written, n.Post("/v1/commit?_lenient", manyWrites(strings.Repeat("k", 1000), 500)).TID())
	}
	got := slow.Sync()
	equal(t, "delivered", tids(got), written)
	for _, transaction := range got {
		equal(t, "changes", len(transaction.Changes), 500)
	}
}

func TestReplayedMessagesFitADefaultReadLimit(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for range 20 {
		n.Post("/v1/commit", manyWrites(strings.Repeat("k", 1000), 10)).Want(200)
	}
	equal(t, "transactions", len(n.Subscribe("since=0").Sync()), 20)
}
