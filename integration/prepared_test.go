package integration_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func vote(c testnode.Client, body string) (path string) {
	return "/v1/prepared/" + testnode.Decode[wire.Prepared](c.Post("/v1/prepared", body).Want(201)).ID
}

func timeout(d time.Duration) testnode.Option {
	return func(s *settings.Node) { s.TransactionTimeout = d }
}

func TestVoteHoldsItsKeysWhileOthersProceed(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, timeout(time.Hour))
	voted := vote(a.Client, `{"writes":[{"key":"written","text":"voted"}],"reads":[{"key":"read","tid":0}],"user":"ada"}`)
	sharer := vote(b.Client, `{"reads":[{"key":"read","tid":0}]}`)
	b.Do("DELETE", sharer, "").Want(200)
	b.Do("DELETE", sharer, "").Want(200)
	b.Post(sharer+"/commit", "").WantError(410, tidemark.ErrAborted)

	impatient := testnode.Start(t, a.Database, timeout(10*time.Millisecond))
	impatient.Do("PUT", "/v1/objects/written", "x").WantError(503, tidemark.ErrLocked)
	impatient.Do("PUT", "/v1/objects/read", "x").WantError(503, tidemark.ErrLocked)
	impatient.Post("/v1/commit", `{"reads":[{"key":"written","tid":0}]}`).WantError(503, tidemark.ErrLocked)

	rival := make(chan tidemark.TID)
	go func() { rival <- b.Put("read", "rival") }()
	for i := range 20 {
		b.Put("elsewhere", fmt.Sprint(i))
	}
	b.Get("/v1/objects/written").Want(404)
	a.Stop()
	tid := b.Post(voted+"/commit", "").TID()
	equal(t, "the rival came after", <-rival > tid, true)
	equal(t, "repeated finish", impatient.Post(voted+"/commit", "").TID(), tid)
	b.Do("DELETE", voted, "").WantError(409, tidemark.ErrAlreadyCommitted)
	b.Get("/v1/objects/written").WantValue("voted")
	equal(t, "user", testnode.Decode[wire.LogEntry](b.Get("/v1/transactions/"+tid.String())).User, "ada")
}

func TestTimeoutAbortsAVoteWhoseNodeIsGone(t *testing.T) {
	t.Parallel()
	a := testnode.New(t, timeout(300*time.Millisecond))
	b := testnode.Start(t, a.Database)
	voted := vote(a.Client, `{"writes":[{"key":"k","text":"late"}]}`)
	a.Stop()
	b.Put("k", "rival")
	b.Post(voted+"/commit", "").WantError(410, tidemark.ErrTimedOut)
	b.Get("/v1/objects/k").WantValue("rival")
}

func TestRivalVotesInOppositeOrderDoNotDeadlock(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, timeout(time.Hour))
	var rivals sync.WaitGroup
	for i, n := range []*testnode.Node{a, b, a, b} {
		rivals.Go(func() {
			for range 5 {
				body := fmt.Sprintf(`{"writes":[{"key":"k%d","text":"%d"},{"key":"k%d","text":"%[2]d"}]}`, i%2, i, 1-i%2)
				n.Post(vote(n.Client, body)+"/commit", "").Want(200)
			}
		})
	}
	rivals.Wait()
	a.Get("/v1/objects/k0").WantValue(b.Get("/v1/objects/k1").Body)
}

func TestVoteSurvivesACrashOfPostgreSQL(t *testing.T) {
	t.Parallel()
	cluster := pgtest.NewCluster(t)
	n := testnode.Start(t, cluster.URL(), timeout(time.Hour))
	large := strings.Repeat("x", 100<<10)
	blob := testnode.Decode[wire.Uploaded](n.Post("/v1/blobs", large)).Blob
	voted := vote(n.Client, `{"writes":[{"key":"large","blob":"`+blob+`"},{"key":"small","text":"x"}]}`)
	cluster.Crash()
	n.Get("/v1/objects/small").WantError(503, tidemark.ErrUnavailable)
	cluster.Start()
	testnode.Eventually(t, "the finish succeeds", func() bool { return n.Post(voted+"/commit", "").Status == 200 })
	n.Get("/v1/objects/large").WantValue(large)
}
