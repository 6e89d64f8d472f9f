package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
)

// mostRedials bounds the further tries of endpoints that are silent, which behind a balancer may reach another node.
const mostRedials = 6

// stagger is the time between tries to open a stream.
func (c *Client) stagger() time.Duration { return min(c.patience, 500*time.Millisecond) }

// dialing is a step towards a session: the lookup of a server, or else a try of one of its endpoints.
type dialing struct {
	server   int
	endpoint *endpoint
	brief    bool

	found   []endpoint
	session *session
	err     error
}

// dial returns a session with the first writable node to answer, or else with a read-only one if
// allowed. It starts at a server, and takes the next step whenever one has failed or is silent.
func (c *Client) dial(ctx context.Context, first int, allowReadOnly bool) (found *session, failure error) {
	var steps sync.WaitGroup
	defer steps.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var queue, open []*dialing
	for i := range c.servers {
		queue = append(queue, &dialing{server: (first + i) % len(c.servers)})
	}
	from, ended, began := c.opening(), make(chan *dialing), now()
	for redials := 0; len(queue)+len(open) > 0; {
		if len(queue) > 0 {
			step := queue[0]
			queue, open = queue[1:], append(open, step)
			steps.Go(func() {
				c.take(ctx, step, from)
				select {
				case ended <- step:
				case <-ctx.Done():
					step.session.close()
				}
			})
		}
		select {
		case step := <-ended:
			open = slices.DeleteFunc(open, func(other *dialing) bool { return other == step })
			for i := range slices.Backward(step.found) {
				queue = slices.Insert(queue, 0, &dialing{endpoint: &step.found[i]})
			}
			switch s := step.session; {
			case s == nil:
			case !s.hello.ReadOnly:
				found.close()
				return s, nil
			case allowReadOnly && found == nil:
				found = s
			default:
				s.close()
				step.err = tidemark.ErrReadOnly.Errorf("%s is read-only", s.url)
			}
			if failure == nil || isRefusal(step.err) {
				failure = step.err
			}
		case <-time.After(c.stagger()):
			if len(queue) > 0 {
				continue
			}
			if found != nil && now()-began >= min(c.silence/2, connectTimeout) {
				return found, nil
			}
			if silent := open[redials%len(open)]; redials < mostRedials {
				// The silence may also be that of a proxy which holds replies back until they are complete.
				queue, redials = append(queue, &dialing{server: silent.server, endpoint: silent.endpoint, brief: true}), redials+1
			}
		case <-ctx.Done():
			found.close()
			return nil, ctx.Err()
		}
	}
	if found != nil {
		return found, nil
	}
	return nil, failure
}

// selections returns the prefixes for a session's stream, and then wider ones in case the credentials do not cover those. None means all.
func (c *Client) selections() [][]string {
	own, locks := c.options.Prefixes, c.lockPrefix.Load()
	switch {
	case c.cache.off() && !c.limited.Load():
		// Unless the client has used locks, no key begins so: the stream carries bookmarks only.
		return [][]string{{*cmp.Or(locks, new("./"))}, nil}
	case c.cache.off() || len(own) == 0:
		return [][]string{nil}
	case locks == nil || under(own, tidemark.Key(*locks)):
		return [][]string{own}
	}
	return [][]string{slices.Concat(own, []string{*locks}), slices.Concat(own, []string{""})}
}

func (c *Client) take(ctx context.Context, step *dialing, from opening) {
	e := step.endpoint
	if e == nil {
		step.found, step.err = c.endpoints(ctx, step.server)
		return
	}
	var opened *stream
	var heeded []string
	for _, heeded = range c.selections() {
		query := url.Values{"prefix": heeded}
		maps.Copy(query, from.query)
		if opened, step.err = e.openStream(ctx, c.life, query, step.brief, connectTimeout); !errors.Is(step.err, tidemark.ErrForbidden) {
			break
		}
		c.limited.Store(true)
	}
	if step.err != nil {
		e.web.CloseIdleConnections()
		return
	}
	s := &session{endpoint: *e, stream: opened, opening: from, heeded: heeded, suspected: make(signal, 1), wanted: make(signal, 1)}
	s.confirmed.raise(from.at)
	if name := s.hello.Name; name != c.options.Storage {
		s.close()
		step.err = fmt.Errorf("%w: %s serves %q, not %q", errOtherStorage, e.url, name, c.options.Storage)
		return
	}
	step.session = s
}
