package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/tidemark-db/tidemark"
)

// ErrLockLost means that a lock's key has been deleted or written by someone else.
var ErrLockLost = errors.New("the lock has been lost")

// ErrLockHeld is returned by [Client.TryLock] for a lock that is held or waited for.
var ErrLockHeld = errors.New("the lock is not free")

var errUnlocked = errors.New("the lock has been released")

// Lock is a key that this process has created under a lease, and that others wait for.
//
// A process can be paused at any moment, and go on unaware that its lock has passed to another.
// Only what checks the [Lock.Token], as a guarded commit does, is safe from that.
type Lock struct {
	client *Client
	lease  *Lease
	key    tidemark.Key
	token  tidemark.TID
	// impatient keeps it from joining the queue.
	impatient bool

	// wanted ends when the lock is given up or lost.
	wanted context.Context
	giveUp context.CancelCauseFunc
	// held is closed once token is set, and over once err is and nothing of the lock is left but what the lease's end will take.
	held, over chan struct{}
	err        error

	// The rest belongs to the goroutine that runs it. ticket is its place in the queue, if it has one.
	queue  *queue
	ticket waiter
}

// Lock waits until it holds a key under a lease, after those who began to wait before it.
// ctx governs only the wait, which also ends with the lease. A lock is not reentrant.
//
// Waiters have keys of their own, which begin with the lock's and "#waiting/".
func (c *Client) Lock(ctx context.Context, key tidemark.Key, lease *Lease) (*Lock, error) {
	return c.lock(ctx, key, lease, false)
}

// TryLock is Lock for a caller who does not wait for others.
func (c *Client) TryLock(ctx context.Context, key tidemark.Key, lease *Lease) (*Lock, error) {
	return c.lock(ctx, key, lease, true)
}

func (c *Client) lock(ctx context.Context, key tidemark.Key, lease *Lease, impatient bool) (*Lock, error) {
	if err := key.Validate(); err != nil {
		return nil, err
	}
	if lease == nil || lease.client != c {
		return nil, tidemark.ErrInvalidRequest.Errorf("a lock needs a lease that the same client has made")
	}
	if len(key) > longestLockKey {
		return nil, tidemark.ErrInvalidKey.Errorf("the key of a lock may be %d bytes long at most, to leave room for those of its waiters", longestLockKey)
	}
	l := &Lock{client: c, lease: lease, key: key, impatient: impatient, held: make(chan struct{}), over: make(chan struct{})}
	if l.wanted, l.giveUp = context.WithCancelCause(lease.life); ctx.Err() != nil {
		l.giveUp(nil)
		return nil, ctx.Err()
	} else if !c.spawn(l.run) {
		l.giveUp(nil)
		return nil, ErrClosed
	}
	select {
	case <-l.held:
		// What the last holder wrote is to be read.
		if c.awaitInvalidation(ctx, l.token); l.Context().Err() == nil {
			return l, nil
		}
	case <-l.wanted.Done():
	case <-ctx.Done():
		l.giveUp(ctx.Err())
	}
	return nil, context.Cause(l.wanted)
}

// Token is the tid of the lock's key. Each holder of a lock has a greater one than the last.
func (l *Lock) Token() tidemark.TID { return l.token }

// Context ends with that of the lease, on Unlock, or with the cause [ErrLockLost] when the client hears that the key has changed.
func (l *Lock) Context() context.Context { return timely{l.wanted, l.lease} }

// Guard returns a commit that fails with [tidemark.ErrConflict] unless the lock is still held.
func (l *Lock) Guard(t Commit) Commit {
	reads := map[tidemark.Key]tidemark.TID{}
	maps.Copy(reads, t.Reads)
	reads[l.key], t.Reads = l.token, reads
	return t
}

// Guard makes the transaction depend on a lock. It returns [ErrLockLost] if that is not held in the snapshot.
func (t *Tx) Guard(ctx context.Context, l *Lock) error {
	o, err := t.snapshot.Load(ctx, l.key)
	if isAny(err, tidemark.ErrNotFound, tidemark.ErrDeleted) || err == nil && o.TID != l.token {
		return l.lost()
	}
	return err
}

// Unlock passes the lock on to the first who waits, or deletes its key. It fails if the lock had been lost.
// If ctx ends first, the client goes on trying for as long as the lease lasts.
func (l *Lock) Unlock(ctx context.Context) error {
	l.giveUp(errUnlocked)
	select {
	case <-l.over:
		return l.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *Lock) lost() error {
	return fmt.Errorf("%w: key %q is no longer at tid %d", ErrLockLost, l.key, l.token)
}

// run is a lock's whole life. Its commits are settled even if the caller has gone, since a key left under a living lease would block everyone.
func (l *Lock) run() {
	defer close(l.over)
	l.queue = l.client.followQueue(l.key)
	defer l.queue.close()
	err := l.acquire()
	if err == nil {
		close(l.held)
		err = l.hold()
	}
	l.giveUp(err)
	if l.err = l.release(); errors.Is(err, ErrLockLost) {
		l.err = err
	}
}

func (l *Lock) acquire() error {
	for q, tried := l.queue, false; l.token == 0; {
		err := q.catchUp(l.wanted)
		if err != nil {
			return err
		}
		waiting := q.has(l.ticket)
		if !waiting && l.ticket.tid != 0 {
			if err = l.claim(l.wanted); err != nil {
				return err
			}
			continue
		}
		var first waiter
		if q.holder == 0 {
			first = q.next(l.wanted, 0)
		}
		switch free := q.holder == 0 && first.tid == l.ticket.tid; {
		case free && (waiting || !tried):
			if tried, err = true, l.take(); errors.Is(err, tidemark.ErrConflict) && waiting {
				err = q.awaitNews(l.wanted)
			}
		case l.impatient:
			return fmt.Errorf("%w: key %q", ErrLockHeld, l.key)
		case !waiting:
			err = l.enqueue()
		default:
			// It is to pass the lock on without delay.
			q.next(l.wanted, l.ticket.tid)
			err = q.awaitNews(l.wanted)
		}
		if err != nil && !errors.Is(err, tidemark.ErrConflict) {
			return err
		}
	}
	return nil
}

// claim finds out whether a ticket has gone because the holder has passed the lock on to it.
func (l *Lock) claim(ctx context.Context) error {
	for {
		var o Object
		// Not from the cache, which may be behind the queue.
		err := l.client.retry(ctx, func(a attempt) (err error) {
			if o, _, err = a.get(ctx, l.key, latest, true); err == nil && o.Stale {
				err = tidemark.ErrReadOnly
			}
			return err
		})
		if err == nil {
			if o.Lease == l.lease.id && bytes.Equal(o.Value, l.ticket.mark()) {
				l.token = o.TID
				l.queue.expect(o.TID)
			}
			l.ticket = waiter{}
			return nil
		} else if !l.client.rest(ctx) {
			return context.Cause(ctx)
		}
	}
}

func (l *Lock) enqueue() error {
	key := l.queue.freeKey()
	tid, err := l.commit(Commit{Reads: map[tidemark.Key]tidemark.TID{key: 0}, Writes: []Write{{Key: key, Lease: l.lease.id}}}, false)
	if err == nil {
		l.ticket = waiter{key: key, tid: tid}
	}
	return err
}

func (l *Lock) take() (err error) {
	l.ticket.lease = l.lease.id
	l.token, err = l.commit(l.passTo(l.ticket, 0), false)
	return err
}

// passTo is the commit that gives the lock to a waiter, if its key is at a tid. Its value tells which waiter that was.
func (l *Lock) passTo(w waiter, from tidemark.TID) Commit {
	t := Commit{Reads: map[tidemark.Key]tidemark.TID{l.key: from}, Writes: []Write{{Key: l.key, Lease: w.lease, ContentType: "text/plain", Value: w.mark()}}}
	if w.tid != 0 {
		t.Reads[w.key], t.Writes = w.tid, append(t.Writes, Write{Key: w.key, Delete: true})
	}
	return t
}

// hold returns when the lock is given up or lost.
func (l *Lock) hold() error {
	for q := l.queue; ; {
		err := q.catchUp(l.wanted)
		if err == nil && q.holder != l.token {
			return l.lost()
		}
		if err == nil {
			q.next(l.wanted, 0)
			_ = q.awaitNews(l.wanted)
		}
		if l.wanted.Err() != nil || err != nil && !l.client.rest(l.wanted) {
			return nil
		}
	}
}

// release gives up the ticket or the key, whichever is there.
func (l *Lock) release() error {
	q := l.queue
	if l.token == 0 && l.ticket.tid != 0 {
		if _, err := l.commit(removal(l.ticket.key, l.ticket.tid), true); !errors.Is(err, tidemark.ErrConflict) {
			return err
		}
		if err := l.claim(l.lease.life); err != nil {
			return err
		}
	}
	if l.token == 0 {
		return nil
	}
	// Passing it on saves the waiter a commit. If that fails, as when the waiter has gone, it is for the first to take it.
	q.applyNews()
	if next := q.next(l.lease.life, 0); next.lease != "" {
		if _, err := l.commit(l.passTo(next, l.token), false); err == nil {
			return nil
		}
	}
	_, err := l.commit(removal(l.key, l.token), true)
	if errors.Is(err, tidemark.ErrConflict) {
		return l.lost()
	}
	return err
}

func removal(key tidemark.Key, tid tidemark.TID) Commit {
	return Commit{Reads: map[tidemark.Key]tidemark.TID{key: tid}, Writes: []Write{{Key: key, Delete: true}}}
}

// commit repeats a commit until its outcome is known, or the lease ends and makes that of no account.
// If it must be made, or may have been, only the store's verdict on it counts as an outcome, and no other refusal.
func (l *Lock) commit(t Commit, insist bool) (tidemark.TID, error) {
	for t.IdempotencyKey = idempotencyKey(""); ; {
		tid, err := l.client.Commit(l.lease.life, t)
		insist = insist || errors.Is(err, tidemark.ErrOutcomeUnknown)
		switch passing := isTransient(err) || isAny(err, tidemark.ErrLocked, tidemark.ErrReadOnly, tidemark.ErrNoSpace); {
		case err == nil:
			l.queue.expect(tid)
			return tid, nil
		case isAny(err, tidemark.ErrConflict, tidemark.ErrLeaseEnded) || !insist && !passing && l.lease.life.Err() == nil:
			return 0, err
		case !l.client.rest(l.lease.life):
			return 0, context.Cause(l.lease.life)
		}
	}
}

// rest waits a moment after a failure, and reports false if ctx has ended.
func (c *Client) rest(ctx context.Context) bool {
	select {
	case <-time.After(c.patience / 4):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
