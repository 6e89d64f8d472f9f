package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Lease keeps the keys that are written with its id for as long as this process renews it, which it does by itself.
type Lease struct {
	client *Client
	id     string
	ttl    time.Duration
	// renewed is when the last request was sent that gave it its whole ttl.
	renewed moment
	next    *time.Timer
	life    context.Context
	end     context.CancelCauseFunc
}

// Lease makes a lease that the store ends a ttl after its last renewal. ctx governs only the call:
// the lease is renewed, after each third of its ttl, until it is revoked or lost or the client is closed.
func (c *Client) Lease(ctx context.Context, ttl time.Duration) (*Lease, error) {
	l, r := &Lease{client: c, ttl: ttl}, idempotent("/v1/leases", "id", idempotencyKey(""))
	l.renewed.mark()
	err := c.retry(ctx, func(a attempt) error {
		granted, err := post[wire.Lease](ctx, a, r, wire.LeaseRequest{TTL: new(wire.TTL(ttl))})
		l.id = granted.ID
		return err
	})
	if err == nil && l.age() > ttl/3 {
		err = l.renew(ctx)
	}
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return nil, ErrClosed
	}
	l.life, l.end = context.WithCancelCause(context.Background())
	// A timer, since a client may have thousands of leases, and the collector goes through the stack of every goroutine.
	l.next, c.leases[l] = time.AfterFunc(l.untilRenewal(), func() { c.spawn(l.keep) }), true
	context.AfterFunc(l.life, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		l.next.Stop()
		delete(c.leases, l)
	})
	return l, nil
}

// ID is what to give as [Write.Lease].
func (l *Lease) ID() string { return l.id }

// Context ends when the lease can no longer be counted on: when it is revoked, when the client is closed or finds
// that the store has lost history, or nine tenths of its ttl after the last renewal that succeeded was sent. That is before the store could have ended it.
// Its cause is [tidemark.ErrLeaseEnded] or [ErrClosed].
func (l *Lease) Context() context.Context { return timely{l.life, l} }

// Revoke ends the lease now, and deletes its keys. It is no error if the lease had ended.
// If it fails, the lease ends when its ttl is up, since it is renewed no more.
func (l *Lease) Revoke(ctx context.Context) error {
	l.end(tidemark.ErrLeaseEnded.Errorf("lease %s was revoked", l.id))
	var revoked wire.Committed
	r := idempotent(l.path(), "tid", idempotencyKey(""))
	r.method = http.MethodDelete
	err := l.client.write(ctx, func(a attempt) (err error) {
		revoked, err = call[wire.Committed](ctx, a, r)
		return err
	})
	if err == nil {
		l.client.awaitInvalidation(ctx, revoked.TID)
	} else if errors.Is(err, tidemark.ErrLeaseEnded) {
		return nil
	}
	return err
}

func (l *Lease) path() string { return "/v1/leases/" + url.PathEscape(l.id) }

func (l *Lease) age() time.Duration { return now() - l.renewed.get() }

// left is how long the lease can be counted on without a renewal.
func (l *Lease) left() time.Duration { return l.ttl/10*9 - l.age() }

// untilRenewal brings the renewals of a client's leases together a little, so that they share requests.
func (l *Lease) untilRenewal() time.Duration {
	return (l.renewed.get() + l.ttl/3).Truncate(20*time.Millisecond) - now()
}

// keep renews the lease, and sets the time to do so again.
func (l *Lease) keep() {
	ctx, cancel := context.WithTimeout(l.life, l.left())
	defer cancel()
	failure := ctx.Err()
	if failure == nil {
		failure = l.renew(ctx)
	}
	switch {
	case isAny(failure, tidemark.ErrLeaseEnded, ErrClosed):
		l.end(failure)
	case l.life.Err() != nil:
	case failure == nil:
		l.next.Reset(l.untilRenewal())
	case l.left() <= l.ttl/100:
		l.lapse(failure)
	default:
		// Even a refusal may pass, as a read-only node's does.
		l.next.Reset(min(l.ttl/20, time.Second, l.left()-l.ttl/100))
	}
}

func (l *Lease) lapse(failure error) {
	why := ""
	if failure != nil && !errors.Is(failure, context.DeadlineExceeded) {
		why = fmt.Sprintf(": %v", failure)
	}
	l.end(tidemark.ErrLeaseEnded.Errorf("lease %s could not be renewed within its ttl of %s%s", l.id, l.ttl, why))
}

// checkLeases ends the client's leases if a new session's store lacks what the client has seen. A restore
// or a failover may then have brought back keys that it had let go of, which renewals would keep for ever.
func (c *Client) checkLeases(s *session) error {
	c.mu.Lock()
	leases, known := slices.Collect(maps.Keys(c.leases)), max(c.cache.disk.Cursor(), c.cache.floor)
	c.mu.Unlock()
	if len(leases) == 0 || s.hello.ReadOnly {
		return nil
	}
	_, err := c.begin(s).status(s.life, ticket{cursor: known}.fresh())
	refusal, refused := errors.AsType[*tidemark.Error](err)
	if !refused || refusal.Code != tidemark.ErrVerifyRequired {
		return err
	}
	if refusal.Reason == tidemark.ReasonUnknownTID {
		for _, l := range leases {
			l.end(tidemark.ErrLeaseEnded.Errorf("lease %s was given up, since the store has lost history", l.id))
		}
	}
	return nil
}

// timely is a context within a lease's. It looks at the clock when asked, since after
// a pause of the process its user may run before the goroutine that would end it.
type timely struct {
	context.Context
	lease *Lease
}

func (t timely) look() {
	if t.lease.left() <= 0 && t.lease.life.Err() == nil {
		t.lease.lapse(nil)
	}
}

func (t timely) Done() <-chan struct{} {
	t.look()
	return t.Context.Done()
}

func (t timely) Err() error {
	t.look()
	return t.Context.Err()
}
