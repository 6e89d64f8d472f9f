package faults_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/wire"
)

const ttl = time.Second

// promise is a revision that its writer was told would last until a time, by the machine's own clock.
type promise struct {
	key   string
	tid   tidemark.TID
	until time.Time
}

var (
	errFenced = errors.New("a guarded commit was made by another than the lock's holder")
	errEarly  = errors.New("a key ended before its time")
)

// checkFences takes the value of each revision of "guarded" to begin with its writer's token. Since
// each holder has its own revision of the lock, the commits of two holders then cannot interleave.
func (h history) checkFences() error {
	at := h.model()
	for _, r := range h.log {
		if holder := at("lock", r.tid); r.key == "guarded" && !strings.HasPrefix(r.value, holder.tid.String()+" ") {
			return fmt.Errorf("%w: %+v under %+v", errFenced, r, holder)
		}
	}
	return nil
}

func (h history) checkPromises() error {
	at, until := h.model(), map[promise]time.Time{}
	for _, p := range h.promises {
		until[promise{key: p.key, tid: p.tid}] = p.until
	}
	for _, r := range h.log {
		if due := until[promise{key: r.key, tid: at(r.key, r.tid).tid}]; r.made.Before(due) {
			return fmt.Errorf("%w: %+v is %s early", errEarly, r, due.Sub(r.made))
		}
	}
	return nil
}

// useLease writes a key with a ttl, or one under a lease that it renews a few times and then abandons.
func (e *epoch) useLease(rng *mathrand.Rand) (ok bool) {
	var sent time.Time
	var answer struct {
		wire.Written
		ID string `json:"id"`
	}
	succeeds := func(method, path, body string) bool {
		began := time.Now()
		response, text := e.call(e.nodes[rng.IntN(len(e.nodes))], method, path, body, nil)
		if response == nil || response.StatusCode/100 != 2 {
			return false
		}
		if method == http.MethodPost || sent.IsZero() {
			sent = began
		}
		return json.Unmarshal([]byte(text), &answer) == nil
	}
	key, end, renewals := "expiring/"+rand.Text(), "ttl="+ttl.String(), 0
	if rng.IntN(2) == 0 {
		if !succeeds(http.MethodPost, "/v1/leases", `{"ttl":"`+ttl.String()+`"}`) {
			return false
		}
		end, renewals = "lease="+answer.ID, rng.IntN(4)
	}
	if !succeeds(http.MethodPut, "/v1/objects/"+key+"?"+end, "x") {
		return false
	}
	for ; renewals > 0 && !e.over.Load(); renewals-- {
		time.Sleep(ttl / 10)
		succeeds(http.MethodPost, "/v1/leases/"+answer.ID+"/renew", "")
	}
	record(e, &e.promises, promise{key, answer.TID, sent.Add(ttl)})
	time.Sleep(ttl / 50)
	return true
}

// useLock takes the lock and writes under it. It writes once more when it has let go, as a holder that had stalled would.
func (e *epoch) useLock(c *client.Client, rng *mathrand.Rand) (ok bool) {
	ctx, cancel := context.WithTimeout(e.t.Context(), 2*ttl)
	defer cancel()
	lease, err := c.Lease(ctx, ttl)
	if err != nil {
		return false
	}
	defer func() { _ = lease.Revoke(ctx) }()
	lock, err := c.Lock(ctx, "lock", lease)
	if err != nil {
		return false
	}
	write := func() {
		_, _ = c.Commit(ctx, lock.Guard(client.Commit{Writes: []client.Write{{Key: "guarded", Value: fmt.Append(nil, lock.Token(), " ", rand.Text())}}}))
	}
	for range 1 + rng.IntN(3) {
		write()
		time.Sleep(ttl / 50)
	}
	if now := time.Now(); lock.Context().Err() == nil {
		record(e, &e.promises, promise{"lock", lock.Token(), now})
	}
	if rng.IntN(2) == 0 {
		_ = lock.Unlock(ctx)
	} else {
		_ = lease.Revoke(ctx)
	}
	write()
	return true
}
