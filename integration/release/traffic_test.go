package release_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

const counter = "/v1/objects/traffic/counter"

// traffic writes through several nodes by every path of a commit. It tolerates no error but a lost compare-and-set.
type traffic struct {
	t       *testing.T
	stopped atomic.Bool
	writers sync.WaitGroup

	mu           sync.Mutex // guards the rest
	acknowledged []tidemark.TID
	// writes counts the successes of each writer.
	writes map[string]int
	// increments is how many compare-and-sets succeeded, and highest the greatest value that one wrote.
	increments, highest int
}

func newTraffic(t *testing.T, c testnode.Client) *traffic {
	tr := &traffic{t: t, writes: map[string]int{}, acknowledged: []tidemark.TID{c.Do("PUT", counter, "0").TID()}}
	t.Cleanup(tr.stop)
	return tr
}

// join adds writers on a node.
func (tr *traffic) join(name string, c testnode.Client) {
	key, blob := "traffic/"+name, large(7)[:70<<10]
	for kind, write := range map[string]func() tidemark.TID{
		"counter":       func() tidemark.TID { return tr.increment(c) },
		"rival counter": func() tidemark.TID { return tr.increment(c) },
		"plain":         func() tidemark.TID { return c.Put(key+"/plain", "x") },
		"blob":          func() tidemark.TID { return c.Put(key+"/blob", blob) },
		"vote": func() tidemark.TID {
			return c.Post(vote(c, `{"writes":[{"key":"`+key+`/voted","text":"x"}]}`)+"/commit", "").TID()
		},
	} {
		writer := name + " " + kind
		tr.locked(func() { tr.writes[writer] = 0 })
		tr.writers.Go(func() {
			for !tr.stopped.Load() && !tr.t.Failed() {
				if tid := write(); tid != 0 {
					tr.locked(func() {
						tr.acknowledged = append(tr.acknowledged, tid)
						tr.writes[writer]++
					})
				}
			}
		})
	}
}

// increment returns 0 if another writer was quicker.
func (tr *traffic) increment(c testnode.Client) tidemark.TID {
	var floor int
	tr.locked(func() { floor = tr.highest })
	read := c.Get(counter).Want(200)
	value, _ := strconv.Atoi(read.Body)
	if value < floor {
		tr.t.Errorf("%s read %d after %d was acknowledged", c.URL, value, floor)
	}
	reply := c.Do("PUT", counter, fmt.Sprint(value+1), "If-Match", read.Header.Get(wire.HeaderTID))
	if reply.Status == 412 {
		return 0
	}
	tr.locked(func() { tr.increments, tr.highest = tr.increments+1, max(tr.highest, value+1) })
	return reply.TID()
}

// awaitProgress waits until every writer has succeeded several times more.
func (tr *traffic) awaitProgress() {
	tr.t.Helper()
	var before map[string]int
	tr.locked(func() { before = maps.Clone(tr.writes) })
	for writer, count := range before {
		testnode.Eventually(tr.t, "the writer "+writer+" makes progress", func() (enough bool) {
			tr.locked(func() { enough = tr.writes[writer] >= count+3 })
			return enough || tr.t.Failed()
		})
	}
}

// stop leaves the fields free to read, with the tids in order.
func (tr *traffic) stop() {
	tr.stopped.Store(true)
	tr.writers.Wait()
	slices.Sort(tr.acknowledged)
}

func (tr *traffic) locked(fn func()) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	fn()
}
