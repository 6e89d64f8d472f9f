package client

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// A waiter's key is the lock's, this and a number. Numbers are used again, since a listing has to pass every key that there has ever been.
const waitingInfix = "#waiting/"

const longestLockKey = longestKey - len(waitingInfix) - 8

// waiter is a ticket in a lock's queue. Its tid is its place, and its lease may not be known yet.
type waiter struct {
	key   tidemark.Key
	tid   tidemark.TID
	lease string
}

// mark is the value of a lock that is given to the waiter.
func (w waiter) mark() []byte { return []byte(w.tid.String()) }

// lockOf returns the key of the lock that a key would be a ticket for, or "".
func lockOf(key tidemark.Key) tidemark.Key {
	at := strings.LastIndex(string(key), waitingInfix)
	if at < 0 || strings.Trim(string(key[at+len(waitingInfix):]), "0123456789") != "" {
		return ""
	}
	return key[:at]
}

// queue is a copy of a lock's key and tickets, made from a listing and kept up by the client's stream. One goroutine uses it.
type queue struct {
	client *Client
	key    tidemark.Key

	// Client.mu guards news, which are the changes not yet applied, and whole, which tells that none since the listing is missing.
	news  []tidemark.Transaction
	whole bool
	heard signal

	// asOf is how far the copy has come, and expected a commit of its owner's that it has yet to show.
	asOf, expected tidemark.TID
	// holder is the tid of the lock's key, or zero.
	holder tidemark.TID
	// tickets are in order, and places has their tids by key.
	tickets []waiter
	places  map[tidemark.Key]tidemark.TID
	// misses counts the numbers that have been tried.
	misses int
}

func (c *Client) followQueue(key tidemark.Key) *queue {
	q := &queue{client: c, key: key, heard: make(signal, 1)}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queues[key] = append(c.queues[key], q)
	prefix := *cmp.Or(c.lockPrefix.Load(), new(string(key)))
	for !strings.HasPrefix(string(key), prefix) {
		_, last := utf8.DecodeLastRuneInString(prefix)
		prefix = prefix[:len(prefix)-last]
	}
	c.lockPrefix.Store(&prefix)
	return q
}

func (q *queue) close() {
	c := q.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.queues[q.key] = slices.DeleteFunc(c.queues[q.key], func(other *queue) bool { return other == q }); len(c.queues[q.key]) == 0 {
		delete(c.queues, q.key)
	}
}

// queues are those that a client follows, by the lock's key. Client.mu guards them.
type queues map[tidemark.Key][]*queue

// mostNews bounds what a queue keeps while its goroutine is busy. Past that it lists again.
const mostNews = 4096

func (all queues) hear(transactions []tidemark.Transaction) {
	if len(all) == 0 {
		return
	}
	for _, t := range transactions {
		for _, change := range t.Changes {
			for _, q := range slices.Concat(all[change.Key], all[lockOf(change.Key)]) {
				if q.whole = q.whole && len(q.news) < mostNews; q.whole && (len(q.news) == 0 || q.news[len(q.news)-1].TID != t.TID) {
					q.news = append(q.news, t)
				}
				q.heard.raise()
			}
		}
	}
}

// interrupt is called when a stream begins, which may leave out what happened since the last.
func (all queues) interrupt() {
	for _, some := range all {
		for _, q := range some {
			q.whole = false
			q.heard.raise()
		}
	}
}

func (q *queue) awaitNews(ctx context.Context) error {
	select {
	case <-q.heard:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (q *queue) expect(tid tidemark.TID) { q.expected = tid }

// catchUp returns when the copy has all that has been heard, and its owner's own commits. It waits out any outage.
func (q *queue) catchUp(ctx context.Context) (err error) {
	for err == nil && ctx.Err() == nil {
		if !q.applyNews() {
			if err = q.list(ctx); isTransient(err) {
				err = nil
				q.client.rest(ctx)
			}
		} else if q.asOf < q.expected {
			err = q.awaitNews(ctx)
		} else {
			return nil
		}
	}
	return cmp.Or(context.Cause(ctx), err)
}

// applyNews reports false if some are missing.
func (q *queue) applyNews() (whole bool) {
	q.client.mu.Lock()
	news, whole := q.news, q.whole
	q.news = nil
	q.client.mu.Unlock()
	for _, t := range news {
		if whole && t.TID > q.asOf {
			q.apply(t)
		}
	}
	return whole
}

func (q *queue) apply(t tidemark.Transaction) {
	q.asOf = t.TID
	for _, change := range t.Changes {
		switch {
		case change.Key == q.key && change.Deleted:
			q.holder = 0
		case change.Key == q.key:
			q.holder = t.TID
		case lockOf(change.Key) == q.key:
			if q.remove(change.Key); !change.Deleted {
				q.tickets, q.places[change.Key] = append(q.tickets, waiter{key: change.Key, tid: t.TID}), t.TID
			}
		}
	}
}

// from returns the index of the first ticket at or behind a place.
func (q *queue) from(place tidemark.TID) int {
	at, _ := slices.BinarySearchFunc(q.tickets, place, func(w waiter, place tidemark.TID) int { return cmp.Compare(w.tid, place) })
	return at
}

func (q *queue) remove(key tidemark.Key) {
	place, found := q.places[key]
	if !found {
		return
	}
	delete(q.places, key)
	at := q.from(place)
	at += slices.IndexFunc(q.tickets[at:], func(w waiter) bool { return w.key == key })
	// It is nearly always the first.
	copy(q.tickets[1:], q.tickets[:at])
	q.tickets = q.tickets[1:]
}

// list makes the copy anew.
func (q *queue) list(ctx context.Context) error {
	c := q.client
	setWhole := func(whole bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		q.news, q.whole = nil, whole
	}
	for {
		s, err := c.await(ctx, now())
		if err != nil {
			return err
		} else if s.heeds(q.key) {
			break
		}
		s.end(errReconnect)
	}
	setWhole(true)
	q.holder, q.tickets, q.places, q.expected = 0, nil, map[tidemark.Key]tidemark.TID{}, 0
	query := url.Values{"prefix": {string(q.key)}, "end": {prefixEnd(string(q.key) + waitingInfix)}}
	for more := true; more; {
		page, _, err := read[wire.Listing](ctx, c, request{path: "/v1/objects", query: query, field: "as_of"})
		if err != nil {
			setWhole(false)
			return err
		}
		for _, r := range page.Objects {
			if r.Key == q.key {
				q.holder = r.TID
			} else if lockOf(r.Key) == q.key && r.Lease != "" {
				q.tickets, q.places[r.Key] = append(q.tickets, waiter{r.Key, r.TID, r.Lease}), r.TID
			}
		}
		query.Set("cursor", page.NextCursor)
		q.asOf, more = page.AsOf, page.NextCursor != ""
	}
	slices.SortFunc(q.tickets, func(a, b waiter) int { return cmp.Compare(a.tid, b.tid) })
	return nil
}

func (q *queue) has(w waiter) bool { return w.tid != 0 && q.places[w.key] == w.tid }

// freeKey returns a key that no waiter is known to have, from among more of them after each miss.
func (q *queue) freeKey() tidemark.Key {
	q.misses++
	for {
		key := q.key + tidemark.Key(waitingInfix+strconv.Itoa(rand.IntN(2*len(q.tickets)+2<<min(q.misses, 12))))
		if q.places[key] == 0 {
			return key
		}
	}
}

// next returns the first waiter behind a place, if any, with its lease if that can be had soon: the stream does not
// tell leases. A ticket without one has been brought back by an undo or an import, and is nobody's.
func (q *queue) next(ctx context.Context, place tidemark.TID) waiter {
	for at := q.from(place + 1); at < len(q.tickets); at = q.from(place + 1) {
		w := &q.tickets[at]
		if w.lease != "" {
			return *w
		}
		soon, cancel := context.WithTimeout(ctx, time.Second)
		o, err := q.client.Load(soon, w.key)
		if cancel(); err != nil || o.TID != w.tid {
			return *w
		}
		if w.lease = o.Lease; w.lease == "" {
			q.remove(w.key)
		}
	}
	return waiter{}
}
