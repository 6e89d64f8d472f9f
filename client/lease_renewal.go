package client

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark/internal/wire"
)

// renewal is a call that may share a request.
type renewal struct {
	lease *Lease
	err   error
}

func (l *Lease) renew(ctx context.Context) error {
	r := &renewal{lease: l}
	if err := l.client.renewals.do(ctx, r); err != nil {
		return err
	}
	return r.err
}

// renewed is the answer to a request, and when that was sent.
type renewed struct {
	wire.RenewalResults
	sent time.Duration
	err  error
}

func (c *Client) sendRenewals(all []*renewal) {
	for sizes := new(batcher); len(all) > 0; {
		var some []*renewal
		var answer renewed
		err := sizes.send(len(all), func(n int) error {
			some = all[:n]
			answer = c.askToRenew(some)
			return answer.err
		})
		if err == nil && len(answer.Results) != len(some) {
			err = noReply("got %d results for %d renewals", len(answer.Results), len(some))
		}
		for i, r := range some {
			switch {
			case err != nil:
				r.err = err
			case answer.Results[i].Error != nil:
				r.err = answer.Results[i].Error.Error
			default:
				r.lease.renewed.at.Store(int64(answer.sent))
			}
		}
		all = all[len(some):]
	}
}

// askToRenew cannot wait for the client to find that its node hangs. While that is silent, it also asks the others in turn.
func (c *Client) askToRenew(some []*renewal) renewed {
	ids, shortest := make([]string, len(some)), some[0].lease.ttl
	for i, r := range some {
		ids[i], shortest = r.lease.id, min(shortest, r.lease.ttl)
	}
	r, pause := request{path: "/v1/renewals", field: "results"}, min(shortest/10, 2*time.Second)
	if err := encode(&r, wire.Renewals{IDs: ids}); err != nil {
		return renewed{err: err}
	}
	c.mu.Lock()
	s, locking := c.session, len(c.queues) > 0
	c.mu.Unlock()
	// A lock may be handed to a waiter whose stream hangs, and renewals would keep it from all others.
	if locking && s != nil && now()-s.heard.get() > shortest/4 {
		s.suspect()
	}
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithTimeout(c.life, shortest)
	defer cancel()
	answers := make(chan renewed, 1)
	offer := func(answer renewed) {
		select {
		case answers <- answer:
		default:
		}
	}
	asking.Go(func() {
		var answer renewed
		answer.err = c.retry(ctx, func(a attempt) (err error) {
			answer.sent = now()
			answer.RenewalResults, err = call[wire.RenewalResults](ctx, a, r)
			// A node that has lost its database says so of each.
			for _, result := range answer.Results {
				if result.Error != nil && isTransient(result.Error.Error) {
					return result.Error.Error
				}
			}
			return err
		})
		offer(answer)
	})
	for turn := 0; ; turn++ {
		select {
		case answer := <-answers:
			return answer
		case <-time.After(pause):
		}
		asking.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, mostCopies*pause)
			defer cancel()
			if answer := c.renewAside(ctx, r, turn); answer.err == nil && answer.anyRenewed() {
				offer(answer)
			}
		})
	}
}

// anyRenewed shows that the node which answered has the right store, and takes writes.
func (r renewed) anyRenewed() bool {
	return slices.ContainsFunc(r.Results, func(result wire.RenewalResult) bool { return result.Error == nil })
}

// renewAside uses a connection of its own, and with each turn another of the servers' addresses, beginning after that of the session.
func (c *Client) renewAside(ctx context.Context, r request, turn int) (answer renewed) {
	if s := c.currentSession(); s != nil {
		turn += s.server + 1
	}
	endpoints, err := c.endpoints(ctx, turn%len(c.servers))
	if err != nil {
		return renewed{err: err}
	}
	e := endpoints[turn/len(c.servers)%len(endpoints)]
	defer e.web.CloseIdleConnections()
	answer.sent = now()
	sent, err := http.NewRequestWithContext(ctx, r.method, e.url+r.path, bytes.NewReader(r.data))
	if err != nil {
		return renewed{err: err}
	}
	sent.Header = e.header
	response, err := e.web.Do(sent)
	if err == nil {
		answer.RenewalResults, answer.err = decode[wire.RenewalResults](&reply{Response: response, doubts: new(atomic.Int32)}, r.field)
	}
	answer.err = cmp.Or(err, answer.err)
	return answer
}
