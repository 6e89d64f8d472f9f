// Package batch lets concurrent callers share one round trip.
package batch

import "sync"

// Group runs items in batches, one batch at a time. A batch always begins after
// each of its items was submitted, which is what lets a shared read be
// linearizable. There is no timer: a lone item runs at once, and items that
// arrive meanwhile form the next batch.
type Group[T any] struct {
	run func([]T)

	mu      sync.Mutex // guards next and running
	next    *round[T]
	running bool

	draining sync.WaitGroup
}

// round is a batch that is still open to new items.
type round[T any] struct {
	items []T
	done  chan struct{}
}

// New returns a group that hands its batches to run, which reports results
// through the items and must return in bounded time.
func New[T any](run func([]T)) *Group[T] { return &Group[T]{run: run} }

// Do returns once a batch holding the items has run. It takes no context: a
// caller who gives up must not cancel the work of the others.
func (g *Group[T]) Do(items ...T) {
	g.mu.Lock()
	if g.running {
		if g.next == nil {
			g.next = &round[T]{done: make(chan struct{})}
		}
		joined := g.next
		joined.items = append(joined.items, items...)
		g.mu.Unlock()
		<-joined.done
		return
	}
	g.running = true
	g.mu.Unlock()

	// Running on the caller's goroutine spares a lone caller two thread wake-ups.
	defer func() {
		if waiting := g.take(); waiting != nil {
			g.draining.Go(func() { g.drain(waiting) })
		}
	}()
	g.run(items)
}

func (g *Group[T]) drain(waiting *round[T]) {
	for ; waiting != nil; waiting = g.take() {
		g.run(waiting.items)
		close(waiting.done)
	}
}

// take closes the open round and returns it, or marks the group idle.
func (g *Group[T]) take() *round[T] {
	g.mu.Lock()
	defer g.mu.Unlock()
	waiting := g.next
	g.next, g.running = nil, waiting != nil
	return waiting
}

// Wait returns when the group's goroutine has ended. Calls to Do must be over.
func (g *Group[T]) Wait() { g.draining.Wait() }
