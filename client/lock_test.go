package client_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func take(t testing.TB, c *client.Client, key tidemark.Key, lease *client.Lease) *client.Lock {
	t.Helper()
	lock, err := c.Lock(patient(t), key, lease)
	must(t, err)
	return lock
}

func awaitWaiters(t testing.TB, n testnode.Client, key string, want int) {
	t.Helper()
	testnode.Eventually(t, fmt.Sprint(want, " wait"), func() bool {
		return len(testnode.Decode[wire.Listing](n.Get("/v1/objects?prefix="+key+"%23")).Objects) == want
	})
}

type taken struct {
	lock *client.Lock
	err  error
}

// queueUp begins to wait for the lock "l", behind some others.
func queueUp(t testing.TB, ctx context.Context, n testnode.Client, c *client.Client, lease *client.Lease, others int) <-chan taken {
	t.Helper()
	result := make(chan taken, 1)
	go func() {
		lock, err := c.Lock(ctx, "l", lease)
		result <- taken{lock, err}
	}()
	awaitWaiters(t, n, "l", others+1)
	return result
}

func TestLockPassesToItsWaitersInOrderWithoutPolling(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	r := newRelay(t, n)
	var requests atomic.Int32
	r.intercept.Store(new(func(w http.ResponseWriter, request *http.Request, node http.Handler) {
		requests.Add(1)
		node.ServeHTTP(w, request)
	}))
	clients := []*client.Client{connect(t, client.Options{}, r.url), connect(t, client.Options{CacheSize: -1}, r.url)}
	shared := []*client.Lease{newLease(t, clients[0], time.Hour), newLease(t, clients[1], time.Hour)}
	holder := take(t, clients[0], "l", shared[0])
	same(t, "the token is the key's tid", n.Get("/v1/objects/l").HeaderTID(wire.HeaderTID), holder.Token())
	// Their names are no part of this queue.
	n.Put("l/other", "x")
	n.Put("l!", "x")

	var waiters []<-chan taken
	for i := range 6 {
		waiters = append(waiters, queueUp(t, t.Context(), n.Client, clients[i%2], shared[i%2], i))
	}
	began := time.Now()
	testnode.Eventually(t, "a second passes without a request", func() bool {
		if requests.Swap(0) > 0 {
			began = time.Now()
		}
		return time.Since(began) > time.Second
	})
	for i, waiter := range waiters {
		_, err := clients[(i+1)%2].Commit(t.Context(), holder.Guard(client.Commit{Writes: []client.Write{{Key: "turn", Value: []byte(strconv.Itoa(i))}}}))
		must(t, err)
		must(t, holder.Unlock(t.Context()))
		next := <-waiter
		must(t, next.err)
		same(t, "the token has grown", next.lock.Token() > holder.Token(), true)
		same(t, "what the last holder wrote", text(clients[i%2].Load(t.Context(), "turn")), strconv.Itoa(i))
		same(t, "the last holder's context has ended", holder.Context().Err() != nil, true)
		holder = next.lock
	}
	must(t, holder.Unlock(t.Context()))
	n.Get("/v1/objects/l").Want(404)
	awaitWaiters(t, n.Client, "l", 0)
}

func TestHolderThatIsPausedPastItsLeaseIsRefusedByItsToken(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	link := proxied(t, n)
	paused, other := connect(t, client.Options{}, link.Address()), connect(t, client.Options{}, n.URL)
	old := take(t, paused, "l", newLease(t, paused, 2*time.Second))
	waiter := queueUp(t, t.Context(), n.Client, other, newLease(t, other, time.Hour), 0)
	link.Set(testproxy.Refuse)
	must(t, (<-waiter).err)
	same(t, "its context had ended", errors.Is(context.Cause(old.Context()), tidemark.ErrLeaseEnded), true)

	link.Set(testproxy.None)
	same(t, "its commit", outcome(paused.Commit(t.Context(), old.Guard(client.Commit{Writes: []client.Write{{Key: "k"}}}))), "conflict")
	_, err := paused.Update(patient(t), func(tx *client.Tx) error {
		tx.Put("k", nil)
		return tx.Guard(t.Context(), old)
	})
	same(t, "its update", errors.Is(err, client.ErrLockLost), true)
	same(t, "its unlock fails", old.Unlock(t.Context()) != nil, true)
	n.Get("/v1/objects/l").Want(200)
	n.Get("/v1/objects/k").Want(404)
}

func TestWaiterWhoseLeaseEndsOrWhoGivesUpDoesNotGetTheLock(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	c := open(t, client.Options{}, n.URL)
	holder, doomed := take(t, c, "l", newLease(t, c, time.Hour)), newLease(t, c, time.Hour)
	ctx, giveUp := context.WithCancel(t.Context())
	first := queueUp(t, t.Context(), n.Client, c, doomed, 0)
	second := queueUp(t, ctx, n.Client, c, newLease(t, c, time.Hour), 1)
	third := queueUp(t, t.Context(), n.Client, c, newLease(t, c, time.Hour), 2)

	n.Do("DELETE", "/v1/leases/"+doomed.ID(), "").Want(200)
	giveUp()
	same(t, "the second", (<-second).err, context.Canceled)
	must(t, holder.Unlock(t.Context()))
	same(t, "the first", outcome(0, (<-first).err), "lease_ended")
	last := <-third
	must(t, last.err)

	n.Do("DELETE", "/v1/objects/l", "").Want(200)
	awaitEnd(t, last.lock.Context(), client.ErrLockLost)
	same(t, "its unlock", errors.Is(last.lock.Unlock(t.Context()), client.ErrLockLost), true)
}

func TestLockThatIsHandedOverUnheardIsFoundOrPassedOn(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	r := newRelay(t, n)
	c, deaf := connect(t, client.Options{}, n.URL), connect(t, client.Options{CacheSize: -1}, r.url)
	lease, its := newLease(t, c, time.Hour), newLease(t, deaf, time.Hour)
	for _, givesUp := range []bool{false, true} {
		holder := take(t, c, "l", lease)
		ctx, giveUp := context.WithCancel(t.Context())
		waiter := queueUp(t, ctx, n.Client, deaf, its, 0)
		r.stream.Set(testproxy.Drop)
		must(t, c.Sync(t.Context()))
		must(t, holder.Unlock(t.Context()))
		same(t, "whose it is", n.Get("/v1/objects/l").Header.Get(wire.HeaderLease), its.ID())
		if givesUp {
			giveUp()
			same(t, "the wait", (<-waiter).err, context.Canceled)
		}
		r.stream.Set(testproxy.Refuse)
		r.stream.Set(testproxy.None)
		if !givesUp {
			got := <-waiter
			must(t, got.err)
			must(t, got.lock.Unlock(t.Context()))
		}
		testnode.Eventually(t, "the lock is free", func() bool { return n.Get("/v1/objects/l").Status == 404 })
		giveUp()
	}
}

func TestRivalsWithDifferentTokensCountUnderALockAndLeaveFewKeys(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.Auth = "token" })
	tokens := []string{n.NewToken(auth.Write, ""), n.NewToken(auth.Write, "team/")}
	const rivals, turns = 4, 15
	var all sync.WaitGroup
	for i := range rivals {
		c := open(t, client.Options{Token: tokens[i%2], CacheSize: int64(i/2) * -1}, n.URL)
		all.Go(func() {
			lease := newLease(t, c, time.Minute)
			for range turns {
				lock := take(t, c, "team/l", lease)
				// Nothing but the lock keeps this from losing counts.
				o, _ := c.Load(t.Context(), "team/n")
				_, err := c.Put(t.Context(), "team/n", append(o.Value, '+'))
				must(t, errors.Join(err, lock.Unlock(t.Context())))
			}
		})
	}
	all.Wait()
	admin := n.As(tokens[0])
	admin.Get("/v1/objects/team/n").WantValue(strings.Repeat("+", rivals*turns))
	keys := map[tidemark.Key]bool{}
	for _, entry := range testnode.Decode[wire.Log](admin.Get("/v1/transactions?limit=1000")).Transactions {
		for _, change := range entry.Changes {
			keys[change.Key] = true
		}
	}
	same(t, fmt.Sprint(len(keys), " keys are few"), len(keys) < rivals*turns/2, true)

	narrow := open(t, client.Options{Token: tokens[1], CacheSize: -1}, n.URL)
	same(t, "a lock outside the prefix", outcome(narrow.Lock(patient(t), "l", newLease(t, narrow, time.Minute))), "forbidden")
}

func TestKeysThatComeBackWithoutALeaseNeitherWaitNorAreHandedTheLock(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	c := open(t, client.Options{}, n.URL)
	n.Put("l#waiting/0", "")
	n.Put("l", "held by hand")
	before := n.Put("l", "still") + 1
	n.Put("l", "and still")
	waiter := queueUp(t, t.Context(), n.Client, c, newLease(t, c, time.Hour), 1)
	// This writes the lock's key and deletes the ticket, as a holder who passes it on does.
	n.Post("/v1/revert", `{"prefix":"l","before":`+before.String()+`}`).Want(200)
	awaitWaiters(t, n.Client, "l", 2)
	n.Post("/v1/commit", `{"writes":[{"key":"l#waiting/999","text":""}]}`).Want(200)
	n.Do("DELETE", "/v1/objects/l", "").Want(200)
	got := <-waiter
	must(t, got.err)
	same(t, "the token", got.lock.Token(), n.Get("/v1/objects/l").HeaderTID(wire.HeaderTID))

	waiter = queueUp(t, t.Context(), n.Client, c, newLease(t, c, time.Hour), 2)
	n.Do("DELETE", "/v1/objects/l", "").Want(200)
	must(t, (<-waiter).err)
}

func TestUnlockOutlastsARefusal(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	r := newRelay(t, n)
	c := connect(t, client.Options{}, r.url)
	lease := newLease(t, c, time.Hour)
	lock := take(t, c, "l", lease)
	_, err := c.TryLock(t.Context(), "l", lease)
	same(t, "a try", errors.Is(err, client.ErrLockHeld), true)
	same(t, "another client's lease", outcome(connect(t, client.Options{}, n.URL).Lock(t.Context(), "other", lease)), "invalid_request")

	var refusals atomic.Int32
	r.intercept.Store(new(func(w http.ResponseWriter, request *http.Request, node http.Handler) {
		if request.Method == http.MethodPost && refusals.Add(1) <= 4 {
			w.WriteHeader(http.StatusForbidden)
		} else {
			node.ServeHTTP(w, request)
		}
	}))
	must(t, lock.Unlock(patient(t)))
	_, err = c.TryLock(t.Context(), "l", lease)
	must(t, err)
}

func TestWaiterWhoseStreamHangsLearnsOfItsLockBeforeAHeartbeatIsMissed(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.HeartbeatInterval = time.Hour })
	hanging := proxied(t, n)
	c, waiting := connect(t, client.Options{}, n.URL), connect(t, client.Options{}, hanging.Address(), n.URL)
	holder := take(t, c, "l", newLease(t, c, time.Hour))
	waiter := queueUp(t, patient(t), n.Client, waiting, newLease(t, waiting, 4*time.Second), 0)
	hanging.Set(testproxy.Drop)
	must(t, holder.Unlock(t.Context()))
	must(t, (<-waiter).err)
}
