package client

import (
	"context"
	"runtime"
	"sync"
	"time"
)

const (
	mergeLanes = 2
	mergeMost  = 128
	// laneTime is how long a slow request may keep later ones waiting.
	laneTime = 25 * time.Millisecond
)

// merger sends calls at once while few requests are under way, and otherwise lets
// them share the next one. A call never joins a request that has already begun.
type merger[T any] struct {
	client *Client
	send   func([]T)

	mu        sync.Mutex // guards the fields below
	waiting   []*shared[T]
	busy      int
	gathering bool
}

type shared[T any] struct {
	calls []T
	done  chan struct{}
}

// do returns nil once send has dealt with the call. After an error it may still do so.
func (m *merger[T]) do(ctx context.Context, call T) error {
	m.mu.Lock()
	if n := len(m.waiting); n == 0 || len(m.waiting[n-1].calls) == mergeMost {
		m.waiting = append(m.waiting, &shared[T]{done: make(chan struct{})})
	}
	joined := m.waiting[len(m.waiting)-1]
	joined.calls = append(joined.calls, call)
	m.mu.Unlock()
	m.start(0)
	select {
	case <-joined.done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-m.client.life.Done():
		return ErrClosed
	}
}

// start gives up some lanes, and takes one for the next request if one is free.
func (m *merger[T]) start(freed int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.busy -= freed; m.busy == mergeLanes || m.gathering || len(m.waiting) == 0 {
		return
	}
	m.busy, m.gathering = m.busy+1, true
	m.client.spawn(func() {
		next := m.gather()
		m.start(0)
		slow := time.AfterFunc(laneTime, func() { m.start(1) })
		m.send(next.calls)
		if close(next.done); slow.Stop() {
			m.start(1)
		}
	})
}

// gather takes the next request once it has stopped growing. Callers that one reply
// has woken are about to call again, and the first of them should not go alone.
func (m *merger[T]) gather() *shared[T] {
	m.mu.Lock()
	defer m.mu.Unlock()
	next := m.waiting[0]
	for seen := 0; seen < len(next.calls); {
		seen = len(next.calls)
		m.mu.Unlock()
		runtime.Gosched()
		m.mu.Lock()
	}
	m.waiting, m.gathering = m.waiting[1:], false
	return next
}
