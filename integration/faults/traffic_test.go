package faults_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	mathrand "math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// epoch is a stretch of traffic with one fault in it.
type epoch struct {
	*system
	// start is the last tid before the epoch.
	start tidemark.TID
	began time.Time
	web   *http.Client
	over  atomic.Bool
	// latest is about the last tid acknowledged.
	latest atomic.Int64

	mu sync.Mutex // guards history
	history
}

func (e *epoch) now() int64 { return int64(time.Since(e.began)) }

func record[T any](e *epoch, list *[]T, entry T) {
	e.mu.Lock()
	defer e.mu.Unlock()
	*list = append(*list, entry)
}

func anyKey(rng *mathrand.Rand) string { return fmt.Sprint("k", rng.IntN(24)) }

// call returns a nil response if none came whole.
func (e *epoch) call(n *node, method, path, body string, headers http.Header) (*http.Response, string) {
	request, _ := http.NewRequest(method, "http://"+n.front.Address()+path, strings.NewReader(body))
	maps.Copy(request.Header, headers)
	response, err := e.web.Do(request)
	if err != nil {
		return nil, ""
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, ""
	}
	if response.StatusCode == http.StatusInternalServerError {
		e.t.Errorf("%s %s: %s", method, path, data)
	}
	return response, string(data)
}

func header(response *http.Response, name string) tidemark.TID {
	tid, _ := tidemark.ParseTID(response.Header.Get(name))
	return tid
}

// useHTTP makes one plain request of any node.
func (e *epoch) useHTTP(rng *mathrand.Rand) (ok bool) {
	n, key, call := e.nodes[rng.IntN(len(e.nodes))], anyKey(rng), e.now()
	path, before := "/v1/objects/"+key, tidemark.TID(0)
	switch op := rng.IntN(100); {
	case op < 12:
		return e.put(n, key, 0)
	case op < 13:
		response, _ := e.call(n, http.MethodPut, "/v1/cache/bodies/"+key+"?etag="+rand.Text(), "something to sweep", nil)
		return response != nil
	case op < 35:
		before = max(e.start, tidemark.TID(e.latest.Load()-rng.Int64N(100_000))) + 1
		path += "?before=" + before.String()
	}
	response, body := e.call(n, http.MethodGet, path, "", nil)
	if response == nil || response.StatusCode != http.StatusOK && response.StatusCode != http.StatusNotFound {
		return false
	}
	r := read{key: key, tid: header(response, wire.HeaderTID), before: header(response, wire.HeaderAsOf) + 1, linearizable: before == 0, call: call, done: e.now()}
	if before != 0 {
		r.before = min(r.before, before)
	}
	if response.StatusCode == http.StatusOK {
		r.value = body
	}
	record(e, &e.reads, r)
	if r.tid != 0 && rng.IntN(12) == 0 {
		e.put(e.nodes[rng.IntN(len(e.nodes))], key, r.tid)
	}
	return true
}

// put writes a new value; unless ifTID is zero, only in place of that revision.
func (e *epoch) put(n *node, key string, ifTID tidemark.TID) (ok bool) {
	w, conditions := write{key: key, value: rand.Text(), ifTID: ifTID, call: e.now()}, http.Header{}
	if ifTID != 0 {
		conditions.Set("If-Match", `"`+ifTID.String()+`"`)
	}
	response, body := e.call(n, http.MethodPut, "/v1/objects/"+key, w.value, conditions)
	w.done, w.unknown = e.now(), response == nil || strings.Contains(body, string(tidemark.ErrOutcomeUnknown))
	var written wire.Written
	_ = json.Unmarshal([]byte(body), &written)
	if w.tid = written.TID; w.tid != 0 {
		e.latest.Store(int64(w.tid))
	}
	record(e, &e.writes, w)
	return w.tid != 0
}

// pack eats into the history before the epoch for as long as that lasts, and returns in how many steps.
func (e *epoch) pack(n *node) (steps int) {
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for kept := 2 * time.Second; !e.over.Load(); <-tick.C {
		kept = kept * 7 / 8
		before := max(e.start-tidemark.TID(kept.Microseconds()), 0) + 1
		if response, _ := e.call(n, http.MethodPost, "/v1/pack", `{"before":`+before.String()+`}`, nil); response != nil && response.StatusCode == http.StatusOK {
			steps++
		}
	}
	return steps
}

// openClient opens a Go client whose small cache persists from epoch to epoch.
func (s *system) openClient(i int, dir string) *client.Client {
	options := client.Options{Name: fmt.Sprint(i), CacheDir: dir, CacheSize: 20 << 10, Logger: slog.New(slog.DiscardHandler)}
	for j := range s.nodes {
		options.Servers = append(options.Servers, s.nodes[(i+j)%len(s.nodes)].front.Address())
	}
	c, err := client.Open(context.Background(), options)
	if err != nil {
		s.t.Fatal(err)
	}
	return c
}

func (e *epoch) useClient(c *client.Client, rng *mathrand.Rand) (ok bool) {
	ctx, key, call := e.t.Context(), anyKey(rng), e.now()
	if rng.IntN(6) == 0 {
		w := write{key: key, value: rand.Text(), call: call}
		tid, err := c.Put(ctx, tidemark.Key(key), []byte(w.value))
		w.tid, w.unknown, w.done = tid, errors.Is(err, tidemark.ErrOutcomeUnknown), e.now()
		record(e, &e.writes, w)
		return err == nil
	}
	if c.Sync(ctx) != nil {
		return false
	}
	cursor := c.Stats().Cursor
	o, err := c.Load(ctx, tidemark.Key(key))
	if ok = !o.Stale && (err == nil || errors.Is(err, tidemark.ErrNotFound)); ok {
		record(e, &e.cached, read{key, string(o.Value), o.TID, cursor + 1, true, call, e.now()})
	}
	return ok
}

// watch records a stream from the start of the epoch until the write that ends it.
func (e *epoch) watch(c *client.Client) {
	var tids []tidemark.TID
	ctx, cancel := context.WithTimeout(e.t.Context(), 3*time.Minute)
	defer cancel()
	err := c.Watch(ctx, client.WatchOptions{Since: &e.start}, func(t tidemark.Transaction) error {
		if tids = append(tids, t.TID); t.Changes[0].Key == "end" {
			return io.EOF
		}
		return nil
	})
	if !errors.Is(err, io.EOF) {
		e.t.Errorf("a stream ended: %v", err)
	}
	record(e, &e.streams, tids)
}
