package client

import (
	"context"
	"errors"
	"maps"
	"math"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// feed brings a mirror one stream after another.
type feed struct {
	mirror *Mirror
	// storeID and scope are those of the stream that brought the mirror's snapshot. Its cursor holds for no others.
	storeID, scope string
	// progressed is when a stream last got further than the ones before, and furthest how large a snapshot has grown.
	progressed time.Duration
	furthest   int64
}

// run returns why the mirror cannot go on.
func (f *feed) run(life context.Context) error {
	m, c := f.mirror, f.mirror.client
	pause := backoff.ExponentialBackOff{InitialInterval: 20 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 2 * c.patience}
	for f.progressed = now(); life.Err() == nil; {
		asked := now()
		err := c.withStream(life, f.query(), func(s *session, opened *stream) error {
			return (&intake{feed: f, session: s, stream: opened, asked: asked}).run()
		})
		m.update(func() {
			if m.source != nil {
				pause.Reset()
			}
			m.source, m.failure = nil, err
		})
		_, byProxy := errors.AsType[proxyRefusal](err)
		switch {
		case byProxy && m.isLoaded():
			// Only a node knows whether the credentials have ended.
		case errors.Is(err, errLongMessage):
			return m.tooLarge()
		case !m.isLoaded() && now()-f.progressed > c.options.Timeout:
			return err
		case !isTransient(err) && !isAny(err, errReconnect, tidemark.ErrReadOnly, tidemark.ErrInternal):
			if m.isLoaded() && life.Err() == nil {
				c.options.Logger.Error("a mirror has ended", "prefix", m.prefix, "error", err)
			}
			return err
		}
		select {
		case <-time.After(pause.NextBackOff()):
		case <-life.Done():
		}
	}
	return ErrClosed
}

func (f *feed) query() url.Values {
	m := f.mirror
	query := url.Values{"prefix": {m.prefix}, "values": {"true"}, "snapshot": {"true"}, "max_size": {strconv.FormatInt(m.client.options.MirrorSize, 10)}}
	if f.storeID != "" {
		query.Set("store_id", f.storeID)
		query.Set("since", m.cursor.String())
	}
	return query
}

func (m *Mirror) tooLarge() error {
	return tidemark.ErrTooLarge.Errorf("the keys under %q take more than the %d bytes of Options.MirrorSize: raise that, or mirror a narrower prefix",
		m.prefix, m.client.options.MirrorSize)
}

// intake applies one stream. What it has gathered and not yet published is dropped with it.
type intake struct {
	*feed
	session *session
	stream  *stream
	// asked is when the stream was asked for.
	asked time.Duration
	// answered is the id of the last sync that the mirror reflects, and answer that of the last one read.
	answered atomic.Int64
	answer   int64

	// snapshot is to replace the mirror's table, and partial tells that more of it is to come.
	snapshot *table
	partial  bool
	// changes follow it, or the mirror's table, up to through. growth is what they add to its size.
	changes map[tidemark.Key]*row
	growth  int64
	through tidemark.TID
	// erased are the keys whose values at through are gone. No state can be shown until their next changes have come.
	erased map[tidemark.Key]bool
	// caughtUp tells that through is at or past the stream's beginning.
	caughtUp bool
}

func (in *intake) run() error {
	m, c, hello := in.mirror, in.mirror.client, in.stream.hello
	switch {
	case hello.Name != c.options.Storage:
		return noReply("%s now serves %q", in.session.url, hello.Name)
	case in.session.outranks(hello.ReadOnly):
		return tidemark.ErrReadOnly.Errorf("%s is read-only", in.session.url)
	case in.storeID != "" && in.scope != scopeOf(hello):
		in.storeID = ""
		return errReconnect
	}
	// JSON is longer than the values in it. The rest is for a page of a long-poll, and the deletions in a transaction.
	in.stream.longest = 2*min(c.options.MirrorSize, math.MaxInt64/8) + 16<<20
	in.changes, in.erased, in.through = map[tidemark.Key]*row{}, map[tidemark.Key]bool{}, m.cursor
	var confirming sync.WaitGroup
	defer confirming.Wait()
	defer in.stream.end(nil)
	confirming.Go(in.keepFresh)
	for {
		message, err := in.stream.read()
		if err == nil {
			err = in.take(message)
		}
		if err != nil {
			return err
		}
		if in.partial || len(in.erased) > 0 {
			m.update(func() { m.source = nil })
		} else {
			in.publish()
		}
	}
}

func scopeOf(hello wire.Message) string {
	if hello.Prefix == nil {
		return ""
	}
	return *hello.Prefix
}

func (in *intake) take(message wire.Message) error {
	switch {
	case message.Type == wire.TypeReset:
		// Only a long-poll ends so. A new stream brings a snapshot.
		return errReconnect
	case message.Type == wire.TypeSnapshot && message.TID != nil:
		return in.takeSnapshot(message)
	case in.partial || in.storeID != in.stream.hello.StoreID && in.snapshot == nil:
		return noReply("%s sent %q in place of a snapshot", in.session.url, message.Type)
	case message.TID != nil:
		in.through, in.caughtUp = *message.TID, in.caughtUp || *message.TID >= *in.stream.hello.LastTID
		if message.ID != nil {
			in.answer = *message.ID
		}
	}
	for _, t := range message.Transactions {
		if err := in.takeTransaction(t); err != nil {
			return err
		}
	}
	return nil
}

func (in *intake) takeSnapshot(message wire.Message) error {
	if !in.partial {
		in.snapshot, in.growth = newTable(), 0
		clear(in.changes)
		clear(in.erased)
	}
	in.partial, in.through, in.caughtUp = message.More, *message.TID, true
	for i := range message.Objects {
		o := &message.Objects[i]
		r, err := in.row(o.Key, o.TID, &o.Content)
		if err != nil {
			return err
		}
		in.snapshot.load(r)
	}
	if in.snapshot.size > in.furthest {
		in.furthest, in.progressed = in.snapshot.size, now()
	}
	return in.checkSize()
}

func (in *intake) takeTransaction(t tidemark.Transaction) (err error) {
	for _, change := range t.Changes {
		r := &row{key: change.Key}
		if delete(in.erased, change.Key); !change.Deleted {
			if r, err = in.row(change.Key, t.TID, change.Content); err != nil {
				return err
			}
		}
		old := in.changes[r.key]
		if old == nil {
			old = in.base().rows[r.key]
		}
		in.changes[r.key], in.growth = r, in.growth+r.size()-old.size()
	}
	in.through = t.TID
	return in.checkSize()
}

func (in *intake) row(key tidemark.Key, tid tidemark.TID, content *tidemark.Content) (*row, error) {
	value := slices.Clip(content.Value())
	switch {
	case content == nil:
		return nil, altered("none came for key %q", key)
	case content.Erased:
		in.erased[key] = true
	case content.Size > in.mirror.client.options.MirrorSize:
		return nil, in.mirror.tooLarge()
	case content.Size != int64(len(value)):
		return nil, altered("what came for key %q does not fit it", key)
	}
	return &row{key: key, tid: tid, contentType: content.ContentType, lease: content.Lease, value: value}, nil
}

// base is the table that the changes follow.
func (in *intake) base() *table {
	if in.snapshot != nil {
		return in.snapshot
	}
	return in.mirror.table
}

func (in *intake) checkSize() error {
	if in.base().size+in.growth > in.mirror.client.options.MirrorSize {
		return in.mirror.tooLarge()
	}
	return nil
}

// publish makes what has been gathered the mirror's state. All that takes long is done outside the lock.
func (in *intake) publish() {
	m, next, first := in.mirror, in.snapshot, !in.mirror.isLoaded()
	changes := slices.Collect(maps.Values(in.changes))
	if next != nil {
		for _, r := range changes {
			next.set(r)
		}
		if changes, in.storeID, in.scope = nil, in.stream.hello.StoreID, scopeOf(in.stream.hello); !first {
			changes = m.table.differences(next)
		}
	}
	m.update(func() {
		for _, r := range changes {
			if m.announce(r); next == nil {
				m.table.set(r)
			}
		}
		if m.cursor = in.through; next != nil {
			m.table = next
		}
		if in.answered.Store(in.answer); in.caughtUp {
			m.source, m.readOnly = in.session, in.stream.hello.ReadOnly
			m.confirm(in.asked)
		}
	})
	if in.snapshot, in.growth = nil, 0; len(in.changes) > 0 {
		in.changes = map[tidemark.Key]*row{}
	}
	if first {
		close(m.loaded)
	}
	if t := m.table; t.untidy() {
		tidy := order{sorted: slices.AppendSeq(make([]*row, 0, len(t.rows)), t.all())}
		m.update(func() { t.order, t.waste = tidy, 0 })
	}
}
