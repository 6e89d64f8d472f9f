package client

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
)

// Mirror is a copy in memory of every key under a prefix, which keeps itself current through outages, packs and restores.
// It shows whole transactions only, its client's own writes once they have returned, and everyone's after [Client.Sync];
// or else it is stale. Its reads never wait for the network, and its values are shared: they must not be modified.
// It is safe for concurrent use.
type Mirror struct {
	client *Client
	prefix string
	// wanted asks for a sync.
	wanted signal
	end    context.CancelCauseFunc
	// loaded is closed when there is a first state, and ended when there will be no other.
	loaded, ended chan struct{}

	mu sync.RWMutex // guards the fields below. Only the mirror's own goroutine changes table and cursor
	// table is the state at cursor.
	table  *table
	cursor tidemark.TID
	// stale is what update last found.
	stale bool
	// confirmed is a time such that the state has all that was acknowledged before it. expiry fires when that is too long ago.
	confirmed time.Duration
	expiry    *time.Timer
	// source is the session whose stream has caught up, if any, and readOnly tells that its node may lag.
	source   *session
	readOnly bool
	// owed is a commit that the state should have had by owedAt.
	owed   tidemark.TID
	owedAt time.Duration
	// failure is why the last stream ended, and err why the mirror did.
	failure, err error
	// moved, if not nil, is closed at the next update.
	moved     chan struct{}
	listeners map[*listener]bool
}

// Mirror returns a mirror of a prefix, as far as the client's credentials cover it, once that is loaded. ctx governs only the
// loading. It fails with [tidemark.ErrTooLarge] if the keys exceed [Options.MirrorSize]. The mirror lasts until it or the client is closed.
func (c *Client) Mirror(ctx context.Context, prefix string) (*Mirror, error) {
	m := &Mirror{
		client: c, prefix: prefix, wanted: make(signal, 1), loaded: make(chan struct{}), ended: make(chan struct{}),
		table: newTable(), stale: true, listeners: map[*listener]bool{},
	}
	var life context.Context
	life, m.end = context.WithCancelCause(c.life)
	if !c.spawn(func() { m.run(life) }) {
		return nil, ErrClosed
	}
	select {
	case <-m.loaded:
		if m.Stale() {
			// A long load may have outlasted MaxStaleness, or missed a write. If this fails too, the mirror says so.
			_ = m.sync(ctx, now())
		}
		return m, nil
	case <-m.ended:
		return nil, m.Err()
	case <-ctx.Done():
		m.Close()
		return nil, ctx.Err()
	}
}

// Get returns a key's object, and whether it exists. Stale and AsOf are set either way.
func (m *Mirror) Get(key tidemark.Key) (o Object, found bool) {
	m.mu.RLock()
	r := m.table.rows[key]
	o.Key, o.AsOf, o.Stale = key, m.cursor, m.isStale()
	m.mu.RUnlock()
	if r != nil {
		r.describe(&o)
	}
	return o, r != nil
}

func (r *row) describe(o *Object) {
	o.TID, o.Size, o.ContentType, o.Lease, o.Value = r.tid, int64(len(r.value)), r.contentType, r.lease, r.value
}

// All yields the objects in order of key, as they were when the loop began. A slow loop holds nothing up.
func (m *Mirror) All() iter.Seq[Object] {
	return func(yield func(Object) bool) {
		m.mu.RLock()
		rows, o := m.table.order, Object{AsOf: m.cursor, Stale: m.isStale()}
		m.mu.RUnlock()
		for r := range rows.all() {
			o.Key = r.key
			if r.describe(&o); !yield(o) {
				return
			}
		}
	}
}

// Len returns the number of keys.
func (m *Mirror) Len() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.table.rows)
}

// Stale reports whether the mirror may be out of date: while it has no stream that has caught up, follows a read-only
// node, lacks a write or a sync of its client's, or is past [Options.MaxStaleness], and once it has ended.
func (m *Mirror) Stale() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.isStale()
}

func (m *Mirror) isStale() bool { return m.stale || m.client.overdue(m.confirmed) }

// Err is nil until the mirror has ended, which no outage makes it do. Then it is [ErrClosed], [tidemark.ErrTooLarge],
// or a server's refusal such as [tidemark.ErrUnauthorized]. The last state can still be read, and is stale.
func (m *Mirror) Err() error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.err
}

// Close ends the mirror.
func (m *Mirror) Close() {
	m.end(ErrClosed)
	<-m.ended
}

// listener is a loop over Changes.
type listener struct {
	news signal
	// keys are those that have changed since its last turn, and whether each existed then. Mirror.mu guards it.
	keys map[tidemark.Key]bool
}

// mostUntold is how many keys a listener gathers before it forgets any.
const mostUntold = 1 << 16

// Changes yields every key at once, and from then on the keys that have been written or deleted since the last turn, in order.
// It also yields, maybe with no keys, when Stale has changed. A slow loop holds nothing up: it gets
// several transactions in one turn, which past 65,536 keys omits those that came and went within it. It ends when ctx does, or after the last turn of a mirror that has ended.
func (m *Mirror) Changes(ctx context.Context) iter.Seq[[]tidemark.Key] {
	return func(yield func([]tidemark.Key) bool) {
		l := &listener{news: make(signal, 1), keys: map[tidemark.Key]bool{}}
		m.mu.Lock()
		m.listeners[l] = true
		rows, stale, ended := m.table.order, m.stale, m.err != nil
		m.mu.Unlock()
		defer m.update(func() { delete(m.listeners, l) })
		var keys []tidemark.Key
		for r := range rows.all() {
			keys = append(keys, r.key)
		}
		for due := true; ctx.Err() == nil && (!due || yield(keys)) && !ended; {
			select {
			case <-l.news:
			case <-ctx.Done():
			}
			m.mu.Lock()
			changed := l.keys
			due = len(changed) > 0 || stale || m.stale
			l.keys, stale, ended = map[tidemark.Key]bool{}, m.stale, m.err != nil
			m.mu.Unlock()
			keys = slices.Sorted(maps.Keys(changed))
		}
	}
}

// announce tells the listeners of a row that is about to enter the table.
func (m *Mirror) announce(r *row) {
	for l := range m.listeners {
		existed, known := l.keys[r.key]
		if !known {
			existed = m.table.rows[r.key] != nil
		}
		// The loop may have read a key that came and went. Only to bound what a stalled one costs is such a key forgotten.
		if l.keys[r.key] = existed; !existed && r.tid == 0 && len(l.keys) > mostUntold {
			delete(l.keys, r.key)
		}
		l.news.raise()
	}
}

// update makes a change under the lock, and draws its consequences.
func (m *Mirror) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	was, ended := m.stale, m.err != nil
	change()
	// A commit that a primary has not delivered by a later sync was lost.
	if m.confirmed > m.owedAt && !m.readOnly {
		m.owed = 0
	}
	m.stale = m.source == nil || m.source.life.Err() != nil || m.readOnly || m.cursor < m.owed || m.client.overdue(m.confirmed)
	if m.stale != was || !ended && m.err != nil {
		for l := range m.listeners {
			l.news.raise()
		}
	}
	if m.moved != nil {
		close(m.moved)
		m.moved = nil
	}
}

// run keeps the mirror up until it ends.
func (m *Mirror) run(life context.Context) {
	c := m.client
	c.mu.Lock()
	c.mirrors = append(slices.Clip(c.mirrors), m)
	c.mu.Unlock()
	err := (&feed{mirror: m}).run(life)
	if life.Err() != nil {
		err = ErrClosed
	} else if ended, ok := errors.AsType[final](err); ok {
		err = ended.error
	}
	m.end(err)
	m.update(func() {
		if m.err = err; m.expiry != nil {
			m.expiry.Stop()
		}
	})
	c.mu.Lock()
	c.mirrors = slices.DeleteFunc(slices.Clone(c.mirrors), func(other *Mirror) bool { return other == m })
	c.mu.Unlock()
	close(m.ended)
}

func (m *Mirror) isLoaded() bool {
	select {
	case <-m.loaded:
		return true
	default:
		return false
	}
}
